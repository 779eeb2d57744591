import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Annotated, Any

import typer

from .common import log

_HEADER = (
    f"{'t (s)':>16} {'x (px)':>18} {'y (px)':>18}  {'state':<10}{'signal/s':>10} {'background':>10}"
)


def watch(
    url: Annotated[str, typer.Argument(help="The service's address.")] = "http://127.0.0.1:8000",
    rate: Annotated[float, typer.Option(help="Lines per second.")] = 10.0,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")] = False,
) -> None:
    """Print a running service's live estimates."""
    from ..client import subscribe
    from ..settings import warn_of_unknown_variables

    warn_of_unknown_variables()
    messages = subscribe(url, rate=rate, types=("estimate", "warning"))
    for number, estimate in enumerate(itertools.islice(_logging_warnings(messages), count)):
        if number == 0 and not as_json:
            print(_HEADER)
        print(json.dumps(estimate) if as_json else _line(estimate), flush=True)


def _logging_warnings(messages: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for message in messages:
        if message["type"] == "warning":
            log.warning("%s", message["message"])
        else:
            yield message


def _line(estimate: dict[str, Any]) -> str:
    def number(name: str, form: str) -> str:
        return "-" if estimate[name] is None else format(estimate[name], form)

    x, y = (
        "-"
        if estimate[axis] is None
        else f"{estimate[axis]:.2f} ± {estimate[f'var_{axis}'] ** 0.5:.2f}"
        for axis in "xy"
    )
    beam = f"  {estimate['beam']}" if "beam" in estimate else ""
    rates = f"{number('signal_rate', '.4g'):>10} {number('background_rate', '.4g'):>10}"
    return f"{number('t', '.3f'):>16} {x:>18} {y:>18}  {estimate['state']:<10}{rates}{beam}"
