"""Looking a `bound` kernel up ahead of time."""

from typing import Any


def bind_now(call: Any, kernel: Any, rest: tuple[Any, ...]) -> None:
    """`call` would otherwise stall for milliseconds later on. `rest` are examples of its input."""
    entry = kernel.compile(tuple(map(kernel.typeof_pyval, call.args + rest)))
    call.__setstate__((entry, call.args, None, None))
