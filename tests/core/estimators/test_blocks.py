import numpy as np
import pytest

from photonlock.core import State, Tracker
from tests.oracles import twin
from tests.oracles.plant import Plant, close_loop
from tests.oracles.scenes import Scene, hot_pixel, merged
from tests.oracles.systems import assert_rows_match, draw_events, system_and_settings

pytestmark = pytest.mark.slow

VERY_BRIGHT = Scene(2, 1e6, 1e5, 6)
BLOCKS = {"detector": {"width": 64, "height": 64}, "tracker": {"block": 64}}


@pytest.mark.parametrize(
    ("model", "dims"), [("wander", 2), ("wander", 1), ("velocity", 2), ("linear", 2)]
)
def test_kernel_agrees_with_its_numpy_twin(model, dims):
    system, settings = system_and_settings(model, dims, background=100, block=8)
    events = draw_events(system, 400)
    assert_rows_match(
        Tracker(settings).feed(events)[7::8],
        twin.blocks(system, events, 8, 5 * (model == "wander")),
        5e-3,
    )


def test_blocks_of_256_match_the_bank_at_their_ends_and_stay_honest():
    run = VERY_BRIGHT.run(3)
    each, blocks = (
        Tracker(VERY_BRIGHT.settings(block=size)).feed(run.events)[255::256][20:]
        for size in (1, 256)
    )
    assert run.rms(blocks) <= 1.01 * run.rms(each)
    assert 0.85 < run.rms(blocks) ** 2 / blocks["var_x"].mean() < 1.15
    assert set(blocks["state"]) == {State.LOCKED}


def test_search_learning_and_lock_work_however_the_events_are_batched():
    scene = Scene(2, 1e5, 1e5, 6, whole_pixels=True)
    run = scene.run(3, brightness=lambda t: (t < 1) | (t > 1.5))
    events = merged(run.events, hot_pixel((5, 5), 1e5, 3))
    tracker, cut = Tracker(BLOCKS, 0.001), Tracker(BLOCKS, 0.001)
    rows = tracker.feed(events)
    assert (
        np.concatenate([cut.feed(part) for part in np.array_split(events, 501)]).tobytes()
        == rows.tobytes()
    )
    assert set(rows["state"][100:990]) == set(rows["state"][1600:]) == {State.LOCKED}
    assert set(rows["state"][1200:1490]) == {State.SEARCHING}
    assert run.rms(rows[1600:]) < 0.25
    assert tracker.hot_pixels == [(5, 5)]
    assert tracker.settings_in_force.spot.sigma == pytest.approx((2, 2), rel=0.05)
    assert rows["signal_rate"][2000:].mean() == pytest.approx(1e5, rel=0.03)


def test_control_and_its_safety_work():
    scene = Scene(2, 1e5, 1e4, 6)
    plant = Plant(scene, 2)
    assert close_loop(plant, BLOCKS)[0].faults == 0
    assert plant.residual(0.5) < 0.45
    assert close_loop(Plant(scene, 2, matrix=np.zeros((2, 2))), BLOCKS)[0].faults == 1
