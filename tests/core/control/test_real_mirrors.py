"""Vibration is cancelled through mirrors that lag, ring and stick."""

import numpy as np
import pytest

from photonlock.core import PhotonlockError, Tracker
from tests.oracles.beams import HUM, KECK, PLAIN, PUMPS, keck_path
from tests.oracles.rig import SIZE_ONLY, RealMirror, Rig

pytestmark = pytest.mark.slow

SECONDS = 16
BEAMS = pytest.mark.parametrize("beam", [HUM, PUMPS], ids=["hum", "pumps"])
RINGS = RealMirror((60, 0.02))
FAULTS = {
    "inverted": (((-1, 0), (0, 1)), "no_response"),
    "swapped": (((0, 1), (1, 0)), "no_response"),
    "dead": (((0, 0), (0, 0)), "no_response"),
    "too strong": (((4, 0), (0, 4)), "too_strong"),
}


def frequencies(rig):
    return [line[0] for line in rig.tracker.settings_in_force.motion.lines or ()]


@pytest.mark.statistical
@BEAMS
@pytest.mark.parametrize(
    "mirror",
    [RealMirror(), RealMirror(lag=0.003), RINGS, RealMirror((200, 0.1)), RealMirror((400, 0.02))],
)
def test_the_lines_are_cancelled_and_stay_known(beam, mirror):
    rig = Rig(beam, SECONDS, 1, mirror).close_loop()
    assert rig.controller.faults == 0
    assert rig.residual() < 1.12 * rig.reference()
    assert rig.controller.residual == pytest.approx(rig.residual(), rel=0.15)
    assert frequencies(rig) == pytest.approx([line[0] for line in beam.lines], rel=0.02)


@BEAMS
@pytest.mark.parametrize(
    "mirror",
    [RealMirror((57, 0.02)), RealMirror((63, 0.02)), RealMirror((60, 0.02), hysteresis=0.1)],
)
def test_a_mirror_that_is_not_quite_as_told(beam, mirror):
    rig = Rig(beam, SECONDS, 2, mirror).close_loop(resonance=(60, 0.02))
    assert rig.controller.faults == 0
    assert rig.residual() < 1.5 * rig.reference()


def test_real_image_motion_is_held_better_than_by_an_integrator(recordings):
    rigs = (Rig(KECK, 20, seed, offset=keck_path(recordings)).close_loop() for seed in range(3))
    ratios = [rig.residual() / rig.best_integrator() for rig in rigs]
    assert max(ratios) < 1
    assert np.median(ratios) < 0.97


@pytest.mark.parametrize("resonance", [(60, 0.02), (400, 0.02), (1700, 0.01)])
def test_its_ringing_is_not_taken_for_a_line(resonance):
    rig = Rig(PLAIN.but(diffusion=6), SECONDS, 0, RealMirror(resonance)).close_loop()
    assert (frequencies(rig), rig.controller.faults) == ([], 0)
    assert rig.residual() < 1.1 * Rig(PLAIN.but(diffusion=6), SECONDS).close_loop().residual()


def ringing(rig, since):
    """The mirror's swing over a tenth of a second."""
    return np.ptp(rig.shifts[round(since * 1000) :][:100], axis=(0, 1)).max()


@pytest.mark.parametrize("bounds", [{}, {"slew": 500}, {"slew": 60}, {"limit": 10}])
def test_a_step_is_damped_within_limit_and_slew(bounds):
    def step(t, controller):
        controller.change(target=(39.5, 31.5) if t >= 2 else None)

    rig = Rig(PLAIN.but(diffusion=0.1), 3, 0, RINGS).close_loop(step, glide=0, **bounds)
    assert np.abs(rig.sent).max() <= bounds.get("limit", 30)
    assert np.abs(np.diff(rig.sent, axis=0)).max() <= bounds.get("slew", 1e5) / 1000 + 1e-9
    # Left to itself it would overshoot to 15.5, and take half a second to swing by under 0.5 px.
    assert rig.shifts[2000:, :, 0].max() < 9.3
    assert ringing(rig, 2.05 + 2.5 * 8 / bounds.get("slew", 1e5)) < 0.5
    assert rig.shifts[-1, 0, 0] == pytest.approx(8, abs=0.5)


@pytest.mark.parametrize("how", ["dark", "hold", "park"])
def test_it_comes_to_rest_when_the_loop_stops(how):
    def stop(t, controller):
        if t == 3 and how != "dark":
            controller.change("advise")

    light = {"brightness": lambda t: t < 3} if how == "dark" else {}
    rig = Rig(PUMPS, 3.3, 0, RINGS, **light)
    rig.close_loop(stop, on_stop="park" if how == "park" else "hold")
    assert ringing(rig, 2.9) > 1.5
    assert ringing(rig, 3.08) < 0.05
    assert np.ptp(rig.sent[-100:], axis=0).max() == 0
    assert np.abs(rig.sent[-1]).max() <= (0 if how == "park" else 5)


@BEAMS
@pytest.mark.parametrize("resonance", [None, (200, 0.05)])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_mirror_still_opens_the_loop(beam, resonance, fault):
    matrix, reason = FAULTS[fault]
    rig = Rig(beam, 5, 3, RealMirror(resonance, matrix=matrix)).close_loop(target=(34, 30))
    assert (rig.controller.mode, rig.controller.fault_reason) == ("advise", reason)


def test_a_dead_mirror_that_rings_is_probed_though_commands_only_approach_its_limit():
    controllers = [
        Rig(PUMPS, 2, seed, RealMirror((200, 0.05), matrix=FAULTS["dead"][0]))
        .close_loop(target=(34, 30))
        .controller
        for seed in range(12)
    ]
    assert all(controller.probes for controller in controllers)
    # A vibration that is not yet learnt can pass for an answer to a probe.
    assert sum(controller.fault_reason == "no_response" for controller in controllers) >= 11


@pytest.mark.parametrize(
    ("control", "cause"),
    [
        ({"resonance": [60, 0.1], "lag": 0.001}, "only one"),
        ({"resonance": [60, 0.1], "rate": 0}, "rate may not be 0"),
        ({"resonance": [60, 1]}, "control.resonance"),
        ({"resonance": 60}, "control.resonance"),
    ],
)
def test_impossible_mirrors_are_refused(control, cause):
    with pytest.raises(PhotonlockError, match=cause):
        Tracker(SIZE_ONLY | {"control": control})
