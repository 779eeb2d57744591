"""A loop that goes wrong says why, and leaves the spot in view. A sound one stays closed."""

import re

import numpy as np
import pytest

from photonlock.core import Controller, Tracker
from tests.oracles.bench import RingingPlant, run_in_batches
from tests.oracles.plant import Plant, close_loop
from tests.oracles.scenes import BRIGHT, Scene

pytestmark = pytest.mark.slow

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
SLOW = Scene(2, 2000, 2000, 3, tau=5, whole_pixels=True)
QUICK = SLOW.but(signal=30_000, diffusion=6)


def off_target(t):
    return np.outer(np.ones(len(t)), [6.5, -3.5])


def fault_of(plant, milliseconds=1, **control):
    """Checks that the loop opened, and that the mirror came to rest with the spot in view."""
    outcome = run_in_batches(plant, SIZE_ONLY, milliseconds, milliseconds > 1, **control)
    controller, sent = outcome.controller, outcome.sent
    assert (controller.mode, controller.faults) == ("advise", 1)
    assert np.ptp(sent[-50:], axis=0).tolist() == [0, 0]
    assert np.abs(plant.truth[len(sent) - 1] - 31.5).max() < 24
    assert outcome.locked[-1]
    return controller.fault_reason, controller.fault


def number_in(text):
    return float(re.search(r"about ([\d.e+]+)", text)[1])


@pytest.mark.parametrize("milliseconds", [1, 33])
@pytest.mark.parametrize(("seed", "gain"), list(enumerate([2.7, 3, 4, 6, 30])))
def test_a_mirror_that_is_too_strong(gain, seed, milliseconds):
    plant = Plant(SLOW, 4, seed, matrix=gain * np.eye(2), offset=off_target)
    reason, message = fault_of(plant, milliseconds)
    assert (reason, "too strong" in message) == ("too_strong", True)
    assert number_in(message) == pytest.approx(gain, rel=0.35)


def test_the_way_back_keeps_within_slew():
    plant = Plant(SLOW, 4, matrix=5 * np.eye(2), offset=off_target)
    outcome = run_in_batches(plant, SIZE_ONLY, slew=200)
    assert outcome.controller.fault_reason == "too_strong"
    assert np.abs(np.diff(outcome.sent, axis=0)).max() <= 0.2 + 1e-9


@pytest.mark.parametrize(("scene", "delay"), [(QUICK, 0.008), (QUICK, 0.03), (SLOW, 0.12)])
def test_a_mirror_that_is_too_late(scene, delay):
    reason, message = fault_of(Plant(scene, 5, delay=delay, offset=off_target))
    assert (reason, "too late" in message) == ("too_late", True)
    assert number_in(message) == pytest.approx(delay * 1e3 - 2, abs=3)


@pytest.mark.parametrize(("hertz", "damping"), [(60, 0.1), (120, 0.03)])
def test_a_mirror_that_rings(hertz, damping):
    reason, message = fault_of(RingingPlant(QUICK, 6, 0, hertz, damping))
    assert (reason, "ringing" in message) == ("ringing", True)
    assert number_in(message) == pytest.approx(hertz, rel=0.15)


@pytest.mark.parametrize("milliseconds", [1, 100])
@pytest.mark.parametrize(
    ("matrix", "cause"),
    [(-np.eye(2), "inverted"), ([[0, 1], [-1, 0]], "turned"), (np.zeros((2, 2)), "dead")],
)
def test_a_mirror_that_does_not_answer(matrix, cause, milliseconds):
    plant = Plant(BRIGHT, 5, matrix=matrix, offset=off_target)
    reason, message = fault_of(plant, milliseconds)
    assert (reason, cause in message) == ("no_response", True)


@pytest.mark.parametrize("milliseconds", [1, 33])
@pytest.mark.parametrize("after", [0.0, 0.02, 0.05, 0.2])
def test_a_fade_just_after_saturation_does_not_open_it(after, milliseconds):
    light = {
        "offset": lambda t: np.outer(np.interp(t, [1, 1.1, 2.5, 2.6], [0, 16, 16, 0]), [1, 0]),
        "brightness": lambda t: (t < 1.04 + after) | (t > 1.8),
    }
    plant = Plant(SLOW.but(diffusion=1), 4, **light)
    outcome = run_in_batches(plant, SIZE_ONLY, milliseconds, limit=5)
    assert (outcome.controller.mode, outcome.controller.faults) == ("closed", 0)
    assert plant.residual(3.5) < 0.6


@pytest.mark.parametrize("milliseconds", [1, 100])
def test_a_beam_that_vibrates_by_itself_does_not_open_it(milliseconds):
    def shaking(t):
        return np.column_stack([4 * np.sin(2 * np.pi * 47 * t), 2 * np.sin(2 * np.pi * 90 * t)])

    outcome = run_in_batches(Plant(QUICK, 4, offset=shaking), SIZE_ONLY, milliseconds)
    assert (outcome.controller.mode, outcome.controller.probes <= 2) == ("closed", True)


def test_flickering_light_does_not_keep_the_feedback_paused():
    plant = Plant(BRIGHT, 10, brightness=lambda t: t % 0.37 > 0.12)
    outcome = run_in_batches(plant, SIZE_ONLY)
    assert outcome.controller.mode == "closed"
    assert plant.residual(1) < 0.5 * np.sqrt(np.mean((plant.wander[1000:] - 31.5) ** 2))


@pytest.mark.parametrize("seed", range(3))
def test_bursts_of_vibration_do_not_open_it(seed):
    def bursts(t):
        return np.outer(5 * np.sin(2 * np.pi * 60 * t) * (t % 1 < 0.15), [1, 0])

    outcome = run_in_batches(Plant(QUICK.but(signal=5000), 8, seed, offset=bursts), SIZE_ONLY)
    assert outcome.controller.mode == "closed"


@pytest.mark.parametrize("seed", range(3))
def test_a_fade_does_not_send_a_drifting_beam_back_to_where_it_was_long_ago(seed):
    light = {
        "offset": lambda t: np.outer(3 * t + 2.2 * np.sin(2 * np.pi * 60 * t), [1, 0]),
        "brightness": lambda t: np.abs(t - 8.6) > 0.1,
    }
    outcome = run_in_batches(Plant(SLOW.but(diffusion=1), 9.5, seed, **light), SIZE_ONLY)
    assert outcome.controller.mode == "closed"
    assert np.ptp(outcome.sent[8400:, 0]) < 14


@pytest.mark.parametrize("gain", [0, -1, 4])
@pytest.mark.parametrize("rate", [1000, 5])
def test_neither_a_moving_target_nor_rare_commands_hide_a_fault(gain, rate):
    plant = Plant(SLOW, 18 if rate == 5 else 3, matrix=gain * np.eye(2), offset=off_target)
    tracker = Tracker(SIZE_ONLY | {"control": {"mode": "closed", "rate": rate}}, None)
    controller, sent = Controller(tracker), (0.0, 0.0)
    for tick in range(plant.ticks):
        if tick % 100 == 0 and rate > 5:
            controller.change(target=(31.5 + tick % 300 / 3000, 31.5))
        if tick % (1000 // rate) == 0 and (command := controller.command(tick * 10**6)).apply:
            sent = command[:2]
        tracker.feed(plant.step(tick, sent))
    assert controller.fault_reason == ("too_strong" if gain > 1 else "no_response")


def test_reacquiring_leaves_the_mirror_where_it_is():
    def reacquire(t, controller, tracker):
        if round(t * 1000) == 1000:
            tracker.reacquire()
            controller.forgive()

    controller, _ = close_loop(Plant(BRIGHT, 2), SIZE_ONLY, reacquire)
    assert (controller.mode, controller.probes) == ("closed", 0)
