import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from photonlock.core import Tracker
from tests.oracles import turbulence, uneven
from tests.oracles.scenes import Scene

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("scene", "strength", "rate"),
    [
        (turbulence.simulated, 5, 20_000),
        (turbulence.simulated, 10, 400_000),
        (turbulence.by_hcipy, 7, 100_000),
    ],
)
def test_a_speckled_beam_is_followed_as_a_whole_with_an_honest_bar(scene, strength, rate):
    _, over_the_centroid, bar, locked = turbulence.against_the_centroid(scene(strength, rate, 2))
    assert over_the_centroid < 1.2
    assert 1 / 1.5 < bar < 1.5
    assert locked == 1


def test_a_loop_closed_in_turbulence_leaves_no_more_than_an_integrator():
    _, over_the_integrator, faults = turbulence.Turbulent(5, 20_000).against_the_integrator(3, 0)
    assert over_the_integrator < 1.1
    assert faults == 0


def test_the_bar_covers_speckle_that_is_new_in_every_frame():
    rng = np.random.default_rng(0)
    grain = sum(gaussian_filter(rng.normal(size=(150, 48, 48)), (0, 1, 1)) ** 2 for _ in range(2))
    light = 50_000 * uneven.blob(*uneven.PLACE, 4.0) * grain / grain.mean()
    rows = uneven.track_frames(rng.poisson(light + 2))[1][20:]
    assert np.median(rows["var_x"]) ** 0.5 == pytest.approx(np.std(rows["x"]), rel=1 / 3)


def test_a_steady_spot_shows_no_speckle():
    tracker = Tracker({"detector": {"width": 64, "height": 64}}, None)
    tracker.feed(Scene(2, 20_000, 20_000, 3, whole_pixels=True).run(3).events)
    assert tracker.is_following and tracker.supervisor.state.notes.speckle == 0
