"""What dead time and afterpulsing do to a bright spot of σ = 1 px, against an ideal array."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from photonlock.core import Tracker
from photonlock.hardware.settings import SourceSettings
from photonlock.hardware.simulator.array import SimulatedArray

from .measuring import Row

_RATE = 10_000
_SCENE = {"sigma": 1, "signal_rate": _RATE, "background_rate": _RATE, "diffusion": 2}
_BRIGHTEST_PIXEL = _RATE * 0.147


def _track(**faults: float) -> tuple[float, float, float]:
    truth: list[Any] = []
    settings = SourceSettings.parse({"simulation": _SCENE | faults, "motion": {"tau": 1}}).sized(
        (64, 64)
    )
    events = SimulatedArray(settings, truth.append).advance(40 * 10**9)
    rows, path = Tracker(settings, 0.002).feed(events)[2000:], np.concatenate(truth)
    squared = np.mean([(rows[a] - np.interp(rows["t"], path["t"], path[a])) ** 2 for a in "xy"])
    return squared**0.5, squared / rows["var_x"].mean(), rows["signal_rate"].mean() / _RATE


def measure() -> Iterator[Row]:
    ideal = _track()[0]
    cases = {
        f"brightest pixel's rate × dead time = {load:g}": {"dead_time": load / _BRIGHTEST_PIXEL}
        for load in (0.03, 0.1, 0.3, 1, 3)
    }
    cases |= {
        f"afterpulse chance {chance:g}": {"afterpulse": chance} for chance in (0.02, 0.1, 0.3)
    }
    for what, faults in cases.items():
        error, honesty, rate = _track(**faults)
        yield Row(
            what, f"error {error / ideal:.2f} ×, rate {rate:.2f} ×, error² / variance {honesty:.2f}"
        )
