"""The guard does the same at any rate of frames."""

import numpy as np
import pytest

from tests.oracles.camera_bench import CameraBench

pytestmark = pytest.mark.slow


def wander(bench):
    bench.place = bench.place + bench.rng.normal(0, 0.05, 2)


@pytest.mark.parametrize("rate", [5, 50, 1000])
@pytest.mark.parametrize("step", [0.15, 100])
def test_a_dead_mirror_rests_where_it_last_held(rate, step):
    bench = CameraBench(rate, slew=step * rate, limit=15)
    bench.place = bench.place + np.array([-5.5, 3.5])
    bench.run(400).is_dead = True
    bench.place = bench.place + np.array([1.5, 0])
    assert bench.run_until_open(round(80 / step) + 600) is not None
    bench.run(round(25 / step) + 2)
    assert (bench.controller.fault_reason, bench.controller.parking) == ("no_response", False)
    assert bench.controller.position == pytest.approx((5.5, -3.5), abs=0.5)


@pytest.mark.parametrize(("rate", "late"), [(100, 5), (100, 10), (100, 25), (20, 8), (500, 16)])
def test_a_late_mirror_is_named_before_it_throws_the_spot(rate, late):
    bench = CameraBench(rate, sigma=3, photons=2000, delay=1).run(200, wander)
    bench.late = late
    frames = bench.run_until_open(600, wander)
    assert bench.controller.fault_reason == "too_late"
    assert np.abs(bench.run(30).misses(frames + 30)).max() < 28
    assert np.abs(bench.misses(1)).max() < 3


@pytest.mark.parametrize("rate", [50, 1000])
@pytest.mark.parametrize("depth", [0, 0.2])
def test_short_fades_do_not_pause_a_healthy_loop(rate, depth):
    bench = CameraBench(rate, delay=1)
    bench.place = bench.place + np.array([3, -2])
    for dark in 2, 10, 4:
        bench.run(25, wander).photons = 200 * depth
        bench.run(dark, wander).photons = 200
    assert not bench.run(3).controller.holding
    assert bench.controller.probes == 0
