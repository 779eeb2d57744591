"""An hour of each simulated closed loop, in which it must not open by itself."""

import itertools
from collections.abc import Iterator

import numpy as np
from joblib import Parallel, delayed

from tests.oracles.beams import HUM, PUMPS
from tests.oracles.plant import Plant, close_loop
from tests.oracles.rig import RealMirror, Rig
from tests.oracles.scenes import BRIGHT

from .measuring import Row

_BEAMS = {"hum": HUM, "pumps": PUMPS}
_MIRRORS = {
    "a perfect mirror": (RealMirror(), {}),
    "ringing at 200 Hz": (RealMirror((200, 0.1)), {}),
    "at 400 Hz": (RealMirror((400, 0.02)), {}),
    "at 60 Hz, with 10% hysteresis": (RealMirror((60, 0.02), hysteresis=0.1), {}),
    "at 57 Hz, and said to be at 60": (RealMirror((57, 0.02)), {"resonance": (60, 0.02)}),
}


def measure() -> Iterator[Row]:
    plant = Plant(
        BRIGHT,
        3600,
        brightness=lambda t: np.where(t % 7 < 0.3, 0.1 * (t % 14 > 7), 1),
        offset=lambda t: np.outer(np.floor(t / 11) % 2, [6, 0]),
    )
    controller, sent = close_loop(plant, {"detector": {"width": 64, "height": 64}}, limit=9)
    saturated = np.mean(np.abs(sent).max(axis=1) == 9)
    detail = (
        f"{controller.faults} ({controller.probes:,} probes, saturated {saturated:.0%} of the time)"
    )
    yield Row("bright, with fades, jumps and saturation", detail, "0", controller.faults == 0)
    cases = list(itertools.product(_BEAMS, _MIRRORS))
    yield from Parallel(n_jobs=2, return_as="generator")(delayed(_hour)(*case) for case in cases)


def _hour(beam: str, mirror: str) -> Row:
    real, told = _MIRRORS[mirror]
    controller = Rig(_BEAMS[beam], 3600, 0, real).close_loop(**told).controller
    detail = f"{controller.faults} ({controller.probes} probes)"
    return Row(f"{beam}, {mirror}", detail, "0", controller.faults == 0)
