import numba
import numpy as np
import pytest

from photonlock.core import State, Tracker, make_events
from photonlock.core.evidence.window import WAYPOINT
from photonlock.core.lock import local_map, neighbours, supervisor
from photonlock.core.model import scene as product
from photonlock.core.model.mask import Mask
from photonlock.core.model.parameters import Model
from photonlock.core.settings import Detector
from photonlock.core.stream.history import History
from tests.oracles import rescue as twin
from tests.oracles.particles import bayes_error
from tests.oracles.scenes import Scene, merged

pytestmark = pytest.mark.slow

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
RESTLESS = Scene(1.2, 350, 25_000, 7.5, 1.5, whole_pixels=True)
SLIPPERY = RESTLESS.run(20, seed=9)


@numba.njit(_nrt=False)
def _begin(grids, live, models, edges, place, shift):
    local_map.lay_out(grids[0], models[0], place)
    local_map.begin_map(grids[0], live, models[0], models[0].diffusivity, edges, shift)


@numba.njit(_nrt=False)
def _read(grids, live, ring, bits, first, moments):
    local_map.take_in(grids[0], live, ring, bits, first)
    local_map.read_map(grids[0], (0.0, 0.0), moments)


@numba.njit(_nrt=False)
def _is_lit(ring, bits, light, waypoints, origin, place):
    return neighbours.may_be_a_neighbour(ring, bits, light, waypoints, origin, place)


def may_be_a_neighbour(history, mask, scene, *path):
    light = np.array([scene.signal_rate, scene.background_density, scene.width(2)])
    is_lit = _is_lit(history.ring(), mask.bits, light, *path)
    assert is_lit == twin.may_be_a_neighbour(history, mask, scene, *path)
    return is_lit


class LocalMap:
    """The compiled map, with a history of its own that is short enough to wrap round."""

    def __init__(self, scene, mask, place, shift):
        self.grids, self.live = local_map.LocalMap.zeros(), np.zeros((local_map.SIDE,) * 2, bool)
        self.mask, self.shift, self.history = mask, np.array(shift, float), History(5000)
        model = (models := Model.zeros())[0]
        model.signal_rate, model.background_density = scene.signal_rate, scene.background_density
        model.diffusivity, model.relaxation = scene.diffusion**2, scene.relaxation
        model.optical_spot[:], model.centre[:] = scene.spot[np.triu_indices(2)], scene.centre
        _begin(self.grids, self.live, models, mask.rectangles, place, tuple(self.shift))

    def take_in(self, events):
        history, first, moments = self.history, self.history.count, np.zeros(6)
        while count := min(len(events), len(history.space())):
            history.space()[:count], events = events[:count], events[count:]
            history.space_for_shifts(count)[:] = self.shift
            history.passed(count)
        _read(self.grids, self.live, history.ring(), self.mask.bits, first, moments)
        return moments


def moments_of(grid, events):
    moments = grid.take_in(events)
    return moments[1:3], moments[[3, 5]]


@pytest.mark.parametrize("place", [(30.3, 33.1), (3.2, 60.7), (-9.1, 30.2)])
def test_the_map_matches_its_twin(place):
    mask = Mask(Detector(width=64, height=64, mask=[[26, 20, 28, 62], [0, 57, 9, 57]]))
    mask.add_hot([(33, 33), (4, 61)])
    scene = product.Scene(100, 2.5, np.array([[3.0, 1.0], [1.0, 2.0]]), 4.3, 0.7, (28.0, 35.0))
    grid, plain = (kind(scene, mask, place, (1.3, -0.6)) for kind in (LocalMap, twin.LocalMap))
    assert np.array_equal(grid.live, plain.live)
    events = Scene(1.5, 100, 10_000, 4.3, place=place).run(3).events
    for piece in np.array_split(events, 20):
        moments, chances = grid.take_in(piece), plain.take_in(grid.history.last(len(piece)))
        spread = np.cov(plain.places.T, aweights=chances, bias=True)[np.triu_indices(2)]
        assert moments == pytest.approx([1, *chances @ plain.places, *spread], rel=1e-9)


@pytest.mark.parametrize("settings", [RESTLESS.settings(), SIZE_ONLY])
def test_rescues_match_their_twin(settings, monkeypatch):
    events = SLIPPERY.events[: len(SLIPPERY.events) // 3]
    compiled = Tracker(settings, 0.02).feed(events)
    monkeypatch.setattr(supervisor, "Rescue", twin.Rescue)
    plain = Tracker(settings, 0.02).feed(events)
    for field in ("state", "x", "y", "var_x", "cov_xy"):
        assert compiled[field] == pytest.approx(plain[field], abs=1e-6, nan_ok=True)


def test_the_map_matches_the_particle_filter():
    scene = Scene(1.5, 100, 10_000, 4.3, np.inf, whole_pixels=True)
    told = product.Scene(100, 10_000 / 64**2, 1.5**2 * np.eye(2), 4.3, 0.0, (0.0, 0.0))
    squares, claimed, best = [], [], []
    for seed in range(12):
        run = scene.run(2, seed)
        grid = LocalMap(told, Mask(Detector(width=64, height=64)), tuple(scene.centre), (0, 0))
        pieces = np.array_split(run.events, 40)
        times = np.array([piece["t"][-1] for piece in pieces])
        means, variances = zip(*(moments_of(grid, piece) for piece in pieces), strict=True)
        squares.append(np.mean((means - run.truth(times))[5:] ** 2))
        claimed.append(np.mean(variances[5:]))
        best.append(bayes_error(scene, run, times[5:]) ** 2)
    assert np.sqrt(np.mean(squares)) == pytest.approx(np.sqrt(np.mean(best)), rel=0.04)
    assert np.mean(claimed) == pytest.approx(np.mean(squares), rel=0.2)


@pytest.mark.parametrize("settings", [RESTLESS.settings(), SIZE_ONLY | {"tracker": {}}])
def test_a_bank_that_slips_off_the_spot_is_brought_back(settings):
    def error(rescue):
        changed = settings | {"tracker": settings["tracker"] | {"rescue": rescue}}
        rows = Tracker(changed, 0.02).feed(SLIPPERY.events)[50:]
        best = bayes_error(RESTLESS, SLIPPERY, rows["t"], particles=500)
        return SLIPPERY.rms(rows[rows["state"] != State.SEARCHING]) / best

    assert error(rescue=True) < 1.15 < error(rescue=False)


def test_batching_changes_nothing_in_a_rescue():
    whole, tracker = Tracker(SIZE_ONLY, 0.02).feed(SLIPPERY.events), Tracker(SIZE_ONLY, 0.02)
    pieces = [tracker.feed(piece) for piece in np.array_split(SLIPPERY.events, 3001)]
    assert np.concatenate(pieces).tobytes() == whole.tobytes()


@pytest.mark.parametrize("moves_in_step", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_rescue_is_not_drawn_to_a_brighter_neighbour(seed, moves_in_step):
    scene, rng = Scene(1.5, 100, 10_000, 4.3, 0.25, whole_pixels=True), np.random.default_rng(seed)
    run, t = scene.run(30, seed), np.sort(rng.uniform(0, 30, 9000))
    middle = run.truth(t * 1e9) if moves_in_step else scene.centre
    neighbour = make_events(t, *np.rint(middle + rng.normal([13, 0], 1.5, (len(t), 2))).T)
    events = merged(run.events, neighbour)
    rescued, alone = (Tracker(scene.settings(rescue=on), 0.02).feed(events) for on in (True, False))
    assert run.rms(rescued) < 1.1 * run.rms(alone)


def test_an_estimate_that_has_lost_the_spot_does_not_stay_locked_beyond_the_edge():
    scene = Scene(3.7, 70, 1200, 12, np.inf, whole_pixels=True)
    for seed in range(8):
        rows = Tracker(scene.settings(), 0.1).feed(scene.but(signal=0).run(20, seed).events)
        beyond = np.maximum(abs(rows["x"] - 31.5), abs(rows["y"] - 31.5)) - 32
        assert not np.any((rows["state"] == State.LOCKED) & (beyond > 2 * scene.sigma))


def test_the_search_follows_up_a_spot_too_dim_and_restless_for_any_one_scan():
    scene, waits = Scene(3.6, 45, 2100, 6.75, 1.3, whole_pixels=True), []
    for seed in range(8):
        states = Tracker(SIZE_ONLY, 0.1).feed(scene.run(15, seed).events)["state"]
        waits.append(np.argmax(np.append(states, State.LOCKED) == State.LOCKED) / 10)
    assert np.median(waits) < 5
    assert max(waits) < 10


def test_a_rescue_allows_for_extra_diffusion():
    split = RESTLESS.but(diffusion=4.5).settings(extra_diffusion=6)
    errors = [
        SLIPPERY.rms(Tracker(settings, 0.02).feed(SLIPPERY.events))
        for settings in (split, RESTLESS.settings())
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)


@pytest.mark.statistical
@pytest.mark.parametrize("place", [None, (2, 15)])
def test_a_dim_spot_that_goes_dark_is_not_kept_alive_by_learning_the_background(place):
    scene, missing = Scene(2, 100, 2500, 4, side=32, whole_pixels=True, place=place), []
    for seed in range(36):
        run = scene.run(20, seed, brightness=lambda t: t < 6)
        rows = Tracker({"detector": {"width": 32, "height": 32}}, 0.1).feed(run.events)[60:]
        missing.append(np.sum(rows["state"] == State.LOCKED) * 0.1 * scene.signal)
    assert np.median(missing) < 300
    assert max(missing) < 1000


@pytest.mark.parametrize("is_shifted", [False, True])
@pytest.mark.parametrize("light", ["none", "masked", "still", "in step"])
def test_a_neighbour_is_seen_whether_still_or_in_step(light, is_shifted):
    rng, history, shift = np.random.default_rng(0), History(), (5.0 * is_shifted, 0.0)
    t = np.sort(rng.uniform(0, 2, 200 * (light != "none")))
    x = np.full(len(t), 40.0) if light != "in step" else 20 + 10 * t
    places = np.rint(rng.normal([x + shift[0], 0 * x + 30], 0.3 if light == "masked" else 1))
    events = merged(Scene(1, 0, 5000, 0, whole_pixels=True).run(2).events, make_events(t, *places))
    history.space()[: len(events)] = events
    if is_shifted:
        history.space_for_shifts(len(events))[:] = shift
    history.passed(len(events))
    holes = [[38, 28, 47, 32]] if light == "masked" else []
    scene = product.Scene(100, 5000 / 64**2, np.eye(2), 1.0, 0.0, (0.0, 0.0))
    waypoints = np.array([(0, 10, 30, 0), (2 * 10**9, 30, 30, 200)], WAYPOINT)
    mask = Mask(Detector(width=64, height=64, mask=holes))
    is_lit = may_be_a_neighbour(history, mask, scene, waypoints, (30.0, 30.0), (40.0, 30.0))
    assert is_lit == (light in ("still", "in step"))


@pytest.mark.parametrize("has_neighbour", [False, True])
def test_the_spots_own_earlier_light_is_no_neighbour(has_neighbour):
    rng, history = np.random.default_rng(0), History()
    waypoints = np.array([(0, 40, 30, 0), (10**9, 40, 30, 100), (2 * 10**9, 30, 30, 200)], WAYPOINT)
    t = rng.uniform(0, 2, 400 if has_neighbour else 200)
    x = np.where(np.arange(len(t)) < 200, np.interp(t * 1e9, waypoints["t"], waypoints["x"]), 40)
    light = make_events(t, *np.rint(rng.normal([x, 0 * x + 30], 1)))
    events = merged(Scene(1, 0, 5000, 0, whole_pixels=True).run(2).events, light)
    history.space()[: len(events)] = events
    history.passed(len(events))
    scene = product.Scene(100, 5000 / 64**2, np.eye(2), 1.0, 0.0, (0.0, 0.0))
    mask = Mask(Detector(width=64, height=64))
    is_lit = may_be_a_neighbour(history, mask, scene, waypoints, (30.0, 30.0), (40.0, 30.0))
    assert is_lit == has_neighbour


def test_the_map_finds_a_long_tilted_spot():
    rng, shape = np.random.default_rng(0), np.array([[30.0, 15.0], [15.0, 9.0]])
    scene = product.Scene(100, 1.0, shape, 2.0, 0.0, (0.0, 0.0))
    grid = LocalMap(scene, Mask(Detector(width=512, height=512)), (256.0, 256.0), (0, 0))
    places = rng.multivariate_normal([262, 257], shape, 200)
    mean, _ = moments_of(grid, make_events(np.zeros(200), *places.T))
    assert mean == pytest.approx([262, 257], abs=2.5)


def test_a_flash_does_not_overflow_the_map():
    scene = product.Scene(100, 2.0, np.eye(2), 2.0, 0.0, (0.0, 0.0))
    grid = LocalMap(scene, Mask(Detector(width=64, height=64)), (32.0, 32.0), (0, 0))
    mean, _ = moments_of(grid, make_events(np.zeros(5000), 35, 32))
    assert mean == pytest.approx([35, 32], abs=0.6)
