"""`Tracker.feed`, checks and lock included, against the floor.

Each is timed on its best stretch of 32,768 events, which are in the CPU's cache as a socket's or a
file's would be.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from photonlock.core import Tracker
from tests.oracles.scenes import BRIGHT, Scene

from .measuring import Row, at_most, cached, fastest, floor_on

_STRETCH = 2**15
VERY_BRIGHT = Scene(2, 1e6, 1e5, 6)


def cost(settings: dict[str, Any], events: Any) -> tuple[float, str]:
    tracker, floor, ours = Tracker(settings, None), math.inf, math.inf
    for start in range(0, len(events) - _STRETCH + 1, _STRETCH):
        stretch = cached(events[start : start + _STRETCH])
        ours = min(ours, *fastest(partial(tracker.feed, stretch), repeats=1))
        floor = min(floor, *fastest(floor_on(stretch), repeats=1))
    return ours / floor, f"{ours / _STRETCH * 1e9:.1f} ns; floor {floor / _STRETCH * 1e9:.1f}"


def all_in_the_gate(seconds: float = 3000) -> Any:
    run = BRIGHT.run(seconds)
    return run.events[run.is_signal]


def row(what: str, limit: float, settings: dict[str, Any], events: Any) -> Row:
    ratio, detail = cost(settings, events)
    return at_most(what, ratio, limit, "floor", detail)


def measure() -> Iterator[Row]:
    events, sparse = all_in_the_gate(), BRIGHT.but(side=256, background=10_000)
    yield row("default bank, every event inside the gate", 5, BRIGHT.settings(), events)
    yield row("the same with `tracker.bare`", 5, BRIGHT.settings(bare=True), events)
    yield row("ten background events to one, 256×256", 1, sparse.settings(), sparse.run(300).events)
    run = VERY_BRIGHT.run(6)
    yield row(
        "blocks of 256, at 10⁶ signal events/s", 0.3, VERY_BRIGHT.settings(block=256), run.events
    )
    each, blocks = (
        Tracker(VERY_BRIGHT.settings(block=size)).feed(run.events[:3_000_000])[255::256][20:]
        for size in (1, 256)
    )
    yield at_most(
        "their error at the blocks' ends", run.rms(blocks) / run.rms(each), 1.01, "the bank's"
    )
    honesty = run.rms(blocks) ** 2 / blocks["var_x"].mean()
    yield Row(
        "their squared error / claimed variance",
        f"{honesty:.2f}",
        "0.85 to 1.15",
        abs(honesty - 1) < 0.15,
    )
