"""Options and helpers that the commands share."""

import contextlib
import functools
import itertools
import json
import logging
import math
import signal
import sys
import threading
from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, BinaryIO

import typer

from ...core.errors import PhotonlockError
from ...hardware.names import printable
from ...hardware.settings import moment_of
from ...hardware.source import Batch, Source
from ...hardware.system import STOP_SIGNALS
from ...hardware.wire.parts import Part
from ..settings import ServiceSettings, load_settings

SettingsFile = Annotated[
    Path | None, typer.Option("--config", "-c", metavar="FILE.toml", help="A settings file.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="One setting. May be repeated."),
]

_MOMENT = "Seconds on the recording's clock, or a time such as 2027-01-02T03:12."
From = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help=f"Where to begin. {_MOMENT}")
]
To = Annotated[str | None, typer.Option("--to", metavar="TIME", help="Where to end.")]

log = logging.getLogger("photonlock")


def with_span(
    assignments: list[str] | None, since: str | None, until: str | None, source: str
) -> list[str]:
    ends = {"since": since, "until": until}
    flags = [f"input.{key}={json.dumps(end)}" for key, end in ends.items() if end is not None]
    for flag, end in ("--from", since), ("--to", until):
        try:
            moment_of(end)
        except ValueError as error:
            raise PhotonlockError(f"{flag} {error} (got {end!r:.60})") from None
    if flags and (source == "sim" or "://" in source):
        raise PhotonlockError(f"--from and --to need a recording, and {source} is live")
    return [*(assignments or ()), *flags]


def checked_speed(speed: float) -> float:
    """0 means flat out."""
    if not (speed == 0 or 1e-6 <= speed <= 1e6 or speed == math.inf):
        raise PhotonlockError(f"--speed must be 0, or from 1e-6 to 1e6 (got {speed})")
    return speed or math.inf


def refuse_to_overwrite(source: Path, *outputs: Path | None) -> None:
    for output in outputs:
        if output and output.exists() and source.exists() and output.samefile(source):
            raise PhotonlockError(f"{output} is the input: choose another name for the output")


def shown_name(source: str) -> str:
    return printable(Path(source).name or source)


def described_pixels(pixels: list[tuple[int, int]], most: int = 6) -> str:
    listed = ", ".join(map(str, pixels[:most])) + (", ..." if len(pixels) > most else "")
    return f"{len(pixels):,} hot pixel{'s' * (len(pixels) != 1)}{': ' * bool(pixels)}{listed}"


@contextlib.contextmanager
def output_file(path: Path | None) -> Iterator[BinaryIO]:
    from ...hardware.formats.writing import replacing

    if path is None:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with replacing(path) as file:
            yield file


class Reading:
    """A pass over a source that shows a progress bar and keeps the account."""

    def __init__(self, source: Source, label: str, settings: ServiceSettings) -> None:
        self.settings = settings
        self.skipped: Counter[str] = Counter()
        self.lost = self._read = 0
        self._has_frames = False
        self.source, self._label = source, label
        self._pass = self._reading()
        self._batches: Iterator[Batch] = self._pass

    def begins_with_a_frame(self) -> bool:
        """It looks ahead, but the pass still begins at the beginning."""
        batches, ahead = iter(self), list[Batch]()
        for batch in batches:
            if batch.frame or len(batch.events) or batch.notes or batch.lost:
                ahead.append(batch)
            if batch.frame or len(batch.events):
                break
        self._batches = itertools.chain(ahead, batches)
        return self._has_frames

    @property
    def unit(self) -> str:
        return "frames" if self._has_frames else "events"

    def __iter__(self) -> Iterator[Batch]:
        return self._batches

    def close(self) -> None:
        self._pass.close()

    def _reading(self) -> Generator[Batch]:
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        console = Console(stderr=True)
        bar = Progress(
            console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
        )
        is_recording = self.source.progress is not None
        with bar, stopping_at_ctrl_c(not is_recording) as stopped:
            task = bar.add_task(escape(self._label), total=1.0 if is_recording else None)
            for batch in self.source.batches():
                self.skipped.update(batch.skipped)
                self.lost += batch.lost
                self._read += len(batch.events) + bool(batch.frame)
                self._has_frames |= bool(batch.frame)
                yield batch
                bar.update(task, completed=self.source.progress)
                if stopped.is_set():
                    break

    def report(self, done: str, dropped: Mapping[str, int]) -> None:
        skipped = self.skipped + Counter(dropped)
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.most_common())
        parts = [done, reasons and f"skipped {reasons}", self.lost and f"{self.lost:,} were lost"]
        log.info("%s", "; ".join(str(part) for part in parts if part))
        if self.source.progress is not None:
            from ...hardware.formats.skipping import skip_warnings

            kept = self._read - sum(dropped.values())
            for warning in skip_warnings(self.source, self.settings, kept, skipped, self.unit):
                log.warning("%s: %s", self._label, warning)


@contextlib.contextmanager
def reading_from(
    name: str,
    config: Path | None,
    assignments: list[str] | None,
    needs_size: bool = True,
    beam: str | None = None,
    parts: Sequence[Part] | None = None,
) -> Iterator[Reading]:
    """With `parts` the caller keeps to any span itself. They are a folder's, or else empty."""
    from ...hardware.formats.plk_folder import PartsSource
    from ...hardware.opening import open_source, sized_for

    settings = load_settings(config, assignments, str(parts[0].path) if parts else name)
    settings = settings.of_beam(beam) if beam else settings.of_one_beam()
    if parts is not None:
        settings = settings.with_values({"input.since": None, "input.until": None})
    speed = 1.0 if name == "sim" else math.inf
    with (
        _saying_why_it_is_slow(),
        contextlib.closing(
            PartsSource(parts, settings) if parts else open_source(name, settings, speed)
        ) as source,
    ):
        if source.progress is None:
            log.info("reading %s until Ctrl-C", name)
        settings = sized_for(name, source, settings) if needs_size else settings
        with contextlib.closing(Reading(source, shown_name(name), settings)) as reading:
            yield reading


def _saying_why_it_is_slow() -> contextlib.AbstractContextManager[None]:
    from ...core.compiler.cache import watching_misses

    @functools.cache
    def say() -> None:
        if sys.stderr.isatty():
            log.info("compiling for this machine, once: it can take half a minute")

    return watching_misses(say)


@contextlib.contextmanager
def stopping_at_ctrl_c(is_endless: bool) -> Iterator[threading.Event]:
    """Ctrl-C is the normal end of an endless source, and must leave what was read whole."""
    stopped = threading.Event()
    signals = STOP_SIGNALS if is_endless else ()
    previous = {number: signal.signal(number, lambda *_: stopped.set()) for number in signals}
    try:
        yield stopped
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
