"""An hour of each simulated closed loop, in which it must not open by itself."""

import itertools
from collections.abc import Iterator

import numpy as np
from joblib import Parallel, delayed

from photonlock.core import Controller, State, Tracker
from photonlock.hardware.simulator import SimulatedArray
from photonlock.service.cli.demo import BENCH
from photonlock.service.settings import load_settings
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
    yield _demo(3600, 0)
    cases = list(itertools.product(_BEAMS, _MIRRORS))
    yield from Parallel(n_jobs=2, return_as="generator")(delayed(_hour)(*case) for case in cases)


def _hour(beam: str, mirror: str) -> Row:
    real, told = _MIRRORS[mirror]
    controller = Rig(_BEAMS[beam], 3600, 0, real).close_loop(**told).controller
    detail = f"{controller.faults} ({controller.probes} probes)"
    return Row(f"{beam}, {mirror}", detail, "0", controller.faults == 0)


def _demo(seconds: int, seed: int) -> Row:
    """The first second, in which the spot is found and led to the target, is not judged."""
    settings = load_settings(None, [*BENCH, f"simulation.seed={seed}"])
    array = SimulatedArray(settings)
    tracker = Tracker(settings.sized(array.size), None)
    controller = Controller(tracker)
    is_locked, places = np.zeros(1000 * seconds, bool), np.zeros((1000 * seconds, 2))
    for tick in range(len(places)):
        now = (tick + 1) * 10**6
        tracker.take(array.advance(now))
        if (command := controller.command(now)) and command.apply:
            array.mirror.command(now, command.u, command.v)
        is_locked[tick] = tracker.estimate(now)["state"] == State.LOCKED
        places[tick] = array.truth()[1:]
    misses = (places - controller.target).reshape(seconds, -1)[1:]
    rms, unlocked = np.sqrt(np.mean(misses**2, axis=1)), np.sum(~is_locked[1000:])
    detail = (
        f"{controller.faults} ({controller.probes} probes, {unlocked} ms not locked, "
        f"{np.median(rms):.2f} px RMS, and {rms.max():.2f} in the worst second)"
    )
    is_held = tracker.supervisor.locks == 1 and rms.max() < tracker.spot_variance**0.5
    target = "0, with one lock, held within the spot's σ"
    return Row("`photonlock demo`", detail, target, controller.faults == 0 and is_held)
