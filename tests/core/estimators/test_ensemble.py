import numpy as np
import pytest

from photonlock.core import Controller, PhotonlockError, Tracker, make_events
from photonlock.core.estimates import State
from photonlock.hardware.settings import SourceSettings
from photonlock.hardware.simulator.array import SimulatedArray

pytestmark = pytest.mark.slow

HEXAGONS = SourceSettings.parse(
    {
        "detector": {"layout": "hexagonal"},
        "spot": {"sigma": 1 / 3, "rate": 1000},
        "background": {"rate": 1000},
        "motion": {"diffusion": 0.6, "tau": 0.5},
        "tracker": {"estimator": "ensemble"},
    }
)
QUADRANT = HEXAGONS.updated(detector={"layout": "quadrant"})


def record(settings, seconds):
    truth = []
    array = SimulatedArray(settings, lambda block: truth.append(block.copy()))
    return array.advance(round(seconds * 1e9)), np.concatenate(truth)


def track(settings, events, since=0.3):
    rows = Tracker(settings, 0.001).feed(events)
    return rows[rows["t"] > since * 1e9]


def error(rows, truth):
    true = truth[truth["t"].searchsorted(rows["t"])]
    return np.sqrt(np.mean((rows["x"] - true["x"]) ** 2 + (rows["y"] - true["y"]) ** 2) / 2)


@pytest.mark.parametrize("every", [0, 0.001])
def test_estimates_depend_on_the_seed_and_not_on_the_batches(every):
    events, _ = record(HEXAGONS, 1)
    settings = HEXAGONS.updated(spot={"rate": None})
    whole, tracker = Tracker(settings, every).feed(events), Tracker(settings, every)
    cuts = np.sort(np.random.default_rng(0).integers(len(events), size=500))
    pieces = np.concatenate([tracker.feed(piece) for piece in np.split(events, cuts)])
    reseeded = Tracker(settings.updated(tracker={"seed": 1}), every).feed(events)
    for name in whole.dtype.names:
        np.testing.assert_array_equal(pieces[name], whole[name])
    assert 0 < abs(reseeded["x"][-1] - whole["x"][-1]) < 0.1


def test_it_finds_the_spot_and_learns_its_brightness():
    events, truth = record(HEXAGONS.updated(simulation={"start": [0.7, 3], "signal_rate": 3000}), 2)
    rows = track(HEXAGONS.updated(spot={"rate": None}), events)
    assert np.all(rows["state"] == State.LOCKED)
    assert rows["signal_rate"].mean() == pytest.approx(3000, rel=0.07)
    assert error(rows, truth) < 0.1


def test_efficiencies_and_dark_rates_are_allowed_for():
    uneven = {"efficiencies": [1, 0.4, 0.9, 0.5], "dark_rates": [900, 20, 60, 20]}
    settings = QUADRANT.updated(detector=uneven)
    events, truth = record(settings, 3)
    assert error(track(settings, events), truth) < 0.6 * error(track(QUADRANT, events), truth)


def test_it_coasts_gives_up_in_the_dark_and_finds_the_spot_elsewhere():
    lit, _ = record(HEXAGONS, 1)
    dark, _ = record(HEXAGONS.updated(simulation={"signal_rate": 0, "seed": 1}), 1)
    back, truth = record(HEXAGONS.updated(simulation={"start": [3.5, 1], "seed": 2}), 1)
    for part, seconds in ((dark, 1), (back, 2), (truth, 2)):
        part["t"] += seconds * 10**9
    rows = track(HEXAGONS, np.concatenate([lit, dark, back]))
    states = rows["state"][rows["t"].searchsorted([0.9e9, 1.2e9, 1.9e9])]
    assert states.tolist() == [State.LOCKED, State.COASTING, State.SEARCHING]
    assert error(rows[rows["t"] > 2.2e9], truth) < 0.15


def test_events_on_masked_elements_or_between_elements_are_dropped():
    tracker = Tracker(QUADRANT.updated(detector={"element_gap": 0.2, "mask": [[1, 1]]}))
    tracker.feed(make_events(np.arange(4) * 1e-7, [0, 0.5, 1, 0.9], [0, 0, 1, 0.2]))
    assert (tracker.processed, tracker.dropped["masked"]) == (2, 2)


def close_loop(settings, ticks, limit=3):
    settings = settings.updated(control={"mode": "closed", "limit": limit})
    array, tracker = SimulatedArray(settings), Tracker(settings, None)
    controller, misses = Controller(tracker), []
    for now in range(0, ticks * 10**6, 10**6):
        command = controller.command(now)
        if command.apply:
            array.mirror.command(now, command.u, command.v)
        tracker.feed(array.advance(now + 10**6))
        misses.append(np.subtract(array.truth()[1:], settings.detector.middle))
    return controller, np.sqrt(np.mean(np.square(misses[300:])))


@pytest.mark.parametrize("settings", [QUADRANT, HEXAGONS])
def test_a_closed_loop_holds_the_spot(settings):
    controller, residual = close_loop(settings.updated(motion={"tau": 20}), 3000)
    assert (controller.faults, controller.mode) == (0, "closed")
    assert residual < 0.14


@pytest.mark.parametrize("matrix", [[[-1, 0], [0, -1]], [[0, 0], [0, 0]]])
def test_the_loop_opens_on_an_inverted_or_dead_mirror(matrix):
    controller, _ = close_loop(HEXAGONS.updated(simulation={"mirror_matrix": matrix}), 3000)
    assert (controller.faults, controller.mode) == (1, "advise")


@pytest.mark.parametrize("settings", [QUADRANT, HEXAGONS])
def test_a_healthy_mirror_passes_the_probe(settings):
    controller, _ = close_loop(settings, 3000, limit=0.4)
    assert controller.probes > 0
    assert controller.faults == 0


def test_it_says_what_it_needs():
    chosen = {"tracker": {"estimator": "ensemble"}}
    with pytest.raises(PhotonlockError, match=r"needs spot\.sigma$"):
        Tracker(chosen | {"detector": {"layout": "quadrant"}})
    with pytest.raises(PhotonlockError, match="256 elements, not 4,096"):
        Tracker(HEXAGONS.updated(detector={"layout": None, "width": 64, "height": 64}))
    with pytest.raises(PhotonlockError, match="too narrow"):
        Tracker(HEXAGONS.updated(spot={"sigma": 0.001}))


@pytest.mark.parametrize(
    ("told", "chosen", "most"),
    [(QUADRANT, {}, 1.15), (HEXAGONS, {"tracker": {"estimator": "ensemble"}}, 1.05)],
)
def test_the_layout_and_the_width_are_enough(told, chosen, most):
    told, ratios, learnt = told.updated(background={"rate": 300}), [], []
    for seed in range(9):
        events, truth = record(told.updated(simulation={"seed": seed}), 10)
        given = {"detector": {"layout": told.detector.layout}, "spot": {"sigma": 1 / 3}}
        tracker = Tracker(given | chosen, 0.001)
        rows = tracker.feed(events)[5000:]
        assert np.all(rows["state"] == State.LOCKED)
        ratios.append(error(rows, truth) / error(track(told, events, 5), truth))
        found = tracker.settings_in_force
        learnt.append([found.spot.rate, found.background.rate, found.motion.diffusion])
    assert (found.tracker.estimator, tracker.warnings) == ("ensemble", [])
    assert np.median(ratios) < most
    assert np.median(learnt, axis=0) == pytest.approx([1000, 300, 0.6], rel=0.3)


def test_a_learnt_background_is_not_taken_for_the_spot_once_that_has_gone():
    lit, _ = record(QUADRANT.updated(background={"rate": 200}), 5)
    dark, _ = record(QUADRANT.updated(background={"rate": 200}, simulation={"signal_rate": 0}), 5)
    dark["t"] += 5 * 10**9
    given = {"detector": {"layout": "quadrant"}, "spot": {"sigma": 1 / 3}}
    assert np.all(track(given, np.concatenate([lit, dark]), 6.5)["state"] == State.SEARCHING)
    nothing, _ = record(HEXAGONS.updated(simulation={"signal_rate": 0}), 20)
    unknown = HEXAGONS.updated(spot={"rate": None}, background={"rate": None})
    assert np.all(track(unknown, nothing, 0)["state"] == State.SEARCHING)
