import numpy as np
import pytest
from scipy.special import ndtr

from photonlock.core import PhotonlockError
from photonlock.core.learning.advice import too_coarse
from photonlock.core.model.lookup import elements_at, packed_outlines
from photonlock.core.model.shares import gaussian_share
from photonlock.core.settings import Settings
from photonlock.core.settings.layout import layout_of
from photonlock.hardware.settings import SourceSettings
from photonlock.hardware.simulator.array import SimulatedArray

HORSESHOE = [[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3]]


def box(x, y, side=1):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side]]


def custom(*polygons):
    return {"layout": "polygons", "polygons": polygons}


def detector(values):
    return Settings.parse({"detector": values}).detector


@pytest.mark.parametrize(
    ("values", "size", "count"),
    [
        ({"layout": "quadrant"}, (2, 2), 4),
        ({"layout": "hexagonal"}, (5, 5), 23),
        ({"layout": "square", "elements": [3, 2], "element_size": 4}, (12, 8), 6),
        ({"layout": "square", "width": 5, "height": 1}, (5, 1), 5),
        (custom(HORSESHOE, box(1, 1)), (4, 4), 2),
    ],
)
def test_a_layout_supplies_the_size_and_a_channel_inside_each_element(values, size, count):
    made = detector(values)
    numbers, x, y = np.array(made.channels).T.copy()
    layout = layout_of(made)
    assert made.size == size
    assert elements_at(packed_outlines(layout), x, y).tolist() == numbers.tolist()
    assert len(numbers) == count
    as_polygons = detector(custom(*(outline.round(5).tolist() for outline in layout.outlines)))
    assert layout_of(as_polygons).areas == pytest.approx(layout.areas, abs=1e-4)


def test_what_a_layout_supplied_follows_a_change_of_layout():
    settings = Settings.parse({"detector": {"layout": "quadrant"}})
    changed = settings.updated(detector={"layout": "hexagonal"}).detector
    assert (changed.size, len(changed.channels)) == ((5, 5), 23)


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        (custom(), "layout is empty"),
        (custom(box(0, 0), box(0, 0)), "0 and 1 overlap"),
        (custom(box(0, 0), box(0.5, 0)), "0 and 1 overlap"),
        (custom(box(5, 5), box(0, 0, 3), box(1, 1)), "1 and 2 overlap"),
        (custom([[0, 0], [1, 1], [1, 0], [0, 1]]), "overlaps itself"),
        (custom([[0, 0], [1, 1], [2, 2]]), "no area"),
        (custom(box(-1, 0)), "begins at -0.5"),
        ({"layout": "hexagonal", "elements": [0, 3]}, "layout is empty"),
        ({"layout": "quadrant", "element_gap": -0.1}, "overlap"),
        ({"layout": "quadrant", "element_gap": 1}, "empty"),
        ({"layout": "quadrant", "efficiencies": [0, 0, 0, 0]}, "empty"),
        ({"layout": "quadrant", "dark_rates": [1, 2]}, "2 values, but there are 4"),
        ({"layout": "hexagonal", "width": 3}, "needs 5×5"),
        ({"layout": "square"}, "needs elements"),
        ({"dark_rates": [1]}, "needs a layout"),
    ],
)
def test_a_wrong_layout_is_refused_with_the_reason(values, reason):
    with pytest.raises(PhotonlockError, match=reason):
        detector(values)


@pytest.mark.parametrize("order", [1, -1])
def test_the_share_on_a_square_is_a_product_of_error_functions(order):
    places, sigma = np.array([[0, 0], [0.5, 0], [0.3, 0.8], [-0.4, 1.2]]), np.array([0.3, 0.5])
    expected = (ndtr((1 - places) / sigma) - ndtr(-places / sigma)).prod(axis=1)
    shares = gaussian_share(np.array(box(0, 0)[::order], float), places, np.diag(sigma**2))
    assert shares == pytest.approx(expected, abs=1e-12)


def test_the_simulator_counts_by_shape_efficiency_and_dark_rate():
    efficiencies, dark = np.linspace(0.3, 1, 23), np.linspace(900, 10, 23)
    spot, place = np.array([[0.4, 0.2], [0.2, 0.3]]), np.array([2.3, 1.8])
    array = {"layout": "hexagonal", "element_gap": 0.2}
    settings = SourceSettings.parse(
        {
            "detector": array | {"efficiencies": list(efficiencies), "dark_rates": list(dark)},
            "spot": {"covariance": spot.tolist(), "rate": 50_000},
            "simulation": {"diffusion": 0, "start": place},
        }
    )
    events, layout = SimulatedArray(settings).advance(10**9), layout_of(settings.detector)
    counts = [np.sum(np.hypot(events["x"] - x, events["y"] - y) < 1e-5) for x, y in layout.centres]
    shares = np.array(
        [gaussian_share(outline, place[None], spot)[0] for outline in layout.outlines]
    )
    expected = 50_000 * shares * efficiencies + dark
    assert sum(counts) == len(events)
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4


def test_the_advice_to_switch_comes_only_when_it_would_help():
    hexagons = Settings.parse({"detector": {"layout": "hexagonal"}})
    assert '"ensemble"' in too_coarse(hexagons, 0.33)
    assert "4 elements" in too_coarse(Settings.parse({"detector": {"width": 2, "height": 2}}), 1)
    assert too_coarse(hexagons, 0.8) is None
    assert too_coarse(hexagons.updated(tracker={"estimator": "ensemble"}), 0.33) is None
    assert too_coarse(Settings.parse({"detector": {"width": 64, "height": 64}}), 2) is None
