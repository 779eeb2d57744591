import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from photonlock.core import EVENT, Controller, PhotonlockError, Tracker
from tests.oracles.plant import Plant, close_loop
from tests.oracles.scenes import BRIGHT, FAINT, FAST

pytestmark = pytest.mark.slow

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
SKEWED = [[0.9, -1.3], [0.8, 0.4]]
FAULTS = {"inverted": [[-1, 0], [0, 1]], "swapped": [[0, 1], [1, 0]], "dead": [[0, 0], [0, 0]]}


def at(moment, action):
    return lambda t, *parts: action(*parts) if abs(t - moment) < 1e-9 else None


@pytest.mark.parametrize(("scene", "figure"), [(BRIGHT, 0.70), (FAINT, 1.14), (FAST, 1.03)])
def test_residual_on_the_reference_scenes(scene, figure):
    plant = Plant(scene, 30)
    controller, _ = close_loop(plant, scene.settings())
    assert plant.residual(1) <= 1.05 * figure
    assert controller.faults == 0


def test_it_allows_for_a_skewed_matrix_a_long_delay_and_lag():
    mirror = {"matrix": SKEWED, "delay": 0.004, "lag": 0.01}
    told, untold = Plant(BRIGHT, 8, **mirror), Plant(BRIGHT, 8, **mirror)
    close_loop(told, SIZE_ONLY, **mirror)
    close_loop(untold, BRIGHT.settings(), matrix=SKEWED, delay=0)
    assert told.residual(1) < min(0.85, 0.85 * untold.residual(1))


def test_limits_hold_and_nothing_winds_up():
    plant = Plant(
        BRIGHT.but(diffusion=1),
        6,
        offset=lambda t: np.outer(np.interp(t, [1, 2, 4, 4.3], [0, 12, 12, 0]), [1, 0]),
    )
    controller, sent = close_loop(plant, SIZE_ONLY, limit=5.1, slew=300)
    assert 5.09 < np.abs(sent.astype(np.float32)).max().item() <= 5.1
    assert np.abs(np.diff(sent, axis=0)).max() <= 0.3 + 1e-12
    assert plant.residual(4.4, 4.8) < 1
    assert controller.faults == 0


def test_the_mirror_holds_still_without_a_lock():
    plant = Plant(BRIGHT, 4, brightness=lambda t: ((t > 0.5) & (t < 2)) | (t > 3))
    controller, sent = close_loop(plant, SIZE_ONLY)
    assert not sent[:500].any()
    assert np.ptp(sent[2050:3000], axis=0).tolist() == [0, 0]
    assert (plant.residual(3.5) < 0.9, controller.faults) == (True, 0)


@pytest.mark.parametrize("on_stop", ["hold", "park"])
def test_changes_of_mode_and_target_are_smooth(on_stop):
    def change(t, controller, _):
        steps = {500: ("closed", (40, 25)), 1500: (None, (25, 40)), 2500: ("advise", None)}
        controller.change(*steps[round(t * 1000)]) if round(t * 1000) in steps else None

    scene = BRIGHT.but(diffusion=1)
    plant = Plant(scene, 3)
    _, sent = close_loop(plant, scene.settings(), change, mode="advise", on_stop=on_stop)
    assert not sent[:500].any()
    assert np.abs(np.diff(sent[:2500], axis=0)).max() < 0.7
    assert plant.residual(0.7, 1.5, (40, 25)) < 0.4
    assert plant.residual(1.7, 2.5, (25, 40)) < 0.4
    assert sent[-1].tolist() == ([0, 0] if on_stop == "park" else sent[2499].tolist())


@pytest.mark.parametrize("target", [(70, 3), (np.nan, 3), (np.inf, 0)])
def test_a_wrong_target_changes_nothing(target):
    controller = Controller(Tracker(SIZE_ONLY))
    with pytest.raises(PhotonlockError, match=r"control\.target"):
        controller.change("closed", target)
    assert (controller.mode, controller.target) == ("advise", (31.5, 31.5))


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("settings", [BRIGHT.settings(), SIZE_ONLY])
@pytest.mark.parametrize(("seed", "since"), [(0, 0.5), (1, 0), (2, 0.5), (3, 0)])
def test_the_loop_opens_within_two_seconds_of_a_fault(fault, settings, seed, since):
    plant = Plant(BRIGHT, since + 2, seed)
    breaks = at(since, lambda *_: setattr(plant, "matrix", np.array(FAULTS[fault], float)))
    controller, sent = close_loop(plant, settings, breaks)
    assert (controller.mode, controller.faults) == ("advise", 1)
    assert "does not answer" in controller.fault
    assert np.abs(sent).max() <= 30


def test_fades_saturation_and_jumps_do_not_open_it():
    light = {
        "brightness": lambda t: np.where(t % 3 < 0.3, 0.1 * (t % 6 > 3), 1),
        "offset": lambda t: np.outer(np.floor(t / 1.3) % 2, [7, 0]),
    }
    controller, sent = close_loop(Plant(BRIGHT, 40, **light), SIZE_ONLY, limit=7)
    assert np.mean(np.abs(sent) == 7) > 0.05
    assert (controller.mode, controller.probes > 5) == ("closed", True)


@pytest.mark.parametrize("gain", [0.5, 2])
def test_adaptive_control_recovers_when_the_gain_changes(gain):
    changed = gain * np.eye(2)
    plant, told = Plant(BRIGHT, 10), Plant(BRIGHT, 10, matrix=changed)
    change = at(3, lambda *_: setattr(plant, "matrix", changed))
    controller, _ = close_loop(plant, BRIGHT.settings(), change, adaptive=True, limit=60)
    close_loop(told, BRIGHT.settings(), matrix=changed.tolist(), limit=60)
    assert plant.residual(4) < 1.08 * told.residual(4)
    np.testing.assert_allclose(controller.matrix, changed, atol=0.2 * gain)


@given(
    st.lists(
        st.tuples(
            st.integers(0, 10**7) | st.integers(), st.floats(width=32), st.floats(20, 40, width=32)
        ),
        max_size=80,
    )
)
def test_no_events_make_a_command_nan_or_too_large(records):
    events = np.array(
        [(t % 2**63, x if i % 3 == 0 else y, y) for i, (t, x, y) in enumerate(records)], EVENT
    )
    control = {"mode": "closed", "limit": 3, "lag": 0.01, "adaptive": True}
    tracker = Tracker(BRIGHT.settings() | {"control": control}, None)
    controller = Controller(tracker)
    for event in np.split(events, range(1, len(events))):
        tracker.feed(event)
        u, v, _ = controller.command(tracker.newest or 0)
        assert abs(u) <= 3 and abs(v) <= 3


def test_the_moves_alone_replay_a_loop_that_was_closed_before_it_moved():
    scene = BRIGHT.but(signal=10_000, diffusion=5, tau=2)
    plant, command = Plant(scene, 0.06, seed=3, delay=0.001), (0.0, 0.0)
    control = {"mode": "closed", "target": [31.5, 6], "glide": 0, "delay": 0}
    live = Tracker(scene.settings() | {"control": control})
    controller, replay = Controller(live), Tracker(scene.settings())
    for tick in range(plant.ticks):
        events = plant.step(tick, command)
        assert replay.feed(events).tobytes() == live.feed(events).tobytes()
        if tick >= 20:
            command = controller.command((tick + 1) * 10**6)[:2]
            replay.mirror.move(*live.mirror.last_move().item()[:3])
    assert command != (0.0, 0.0)
