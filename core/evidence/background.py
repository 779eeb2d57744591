"""Recounting the background over the whole detector, which the loop otherwise keeps up itself."""

from typing import Any

from ..events import SECOND, Events
from ..model.mask import Mask
from ..stream.history import History
from .rates import NOISE_MEMORY


def measured_background(watch: Any, t: int) -> float:
    noise = max(float(watch["counted"] + watch["noise_offset"]), 0.0)
    return noise * SECOND / max(t - int(watch["noise_since"]), 1)


def recount_background(watch: Any, mask: Mask, events: Events, signal_rate: float) -> None:
    """Measure it afresh on `events`, now that part of it is known to be something else."""
    began = int(events[0]["t"])
    photons = signal_rate * (int(events[-1]["t"]) - began) / SECOND
    noise = max(int(mask.passes(events).sum()) - photons, 0.0)
    watch["noise_since"], watch["noise_offset"] = began, noise - watch["counted"]


def forget_old_background(watch: Any, mask: Mask, history: History) -> None:
    """For the search, during which the loop forgets nothing."""
    if watch["counted"] + watch["noise_offset"] > 2 * NOISE_MEMORY:
        events = history.last(int(NOISE_MEMORY)).events
        if events[0]["t"] < events[-1]["t"]:
            recount_background(watch, mask, events, 0.0)
