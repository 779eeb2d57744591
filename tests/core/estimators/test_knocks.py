import numba
import numpy as np
import pytest

from photonlock.core import PhotonlockError, State, Tracker
from photonlock.core.estimators.knocks import Knocks, weigh_knocks
from tests.oracles import twin
from tests.oracles.scenes import Scene

SCENE = Scene(1.5, 500, 2000, 2, tau=np.inf, side=128)
SECOND = 10**9


def knocked(count, scene=SCENE):
    """A jump of 10 to 20 px each second, roughly back towards the middle."""
    rng, places = np.random.default_rng(4), [np.zeros(2)]
    for _ in range(count):
        angle = np.arctan2(*-places[-1][::-1]) + rng.uniform(-1.2, 1.2)
        places.append(places[-1] + rng.uniform(10, 20) * np.array([np.cos(angle), np.sin(angle)]))
    places = np.array(places)
    return scene.run(count + 1, offset=lambda t: places[t.astype(int)]), np.diff(places, axis=0)


def settings_with(rate, scene=SCENE):
    settings = scene.settings()
    settings["motion"] |= {"knock_rate": rate, "knock_size": 11}
    return settings


@pytest.mark.parametrize("is_given", [True, False])
def test_nine_knocks_in_ten_are_followed_within_thirty_photons_and_listed(is_given):
    run, jumps = knocked(50)
    settings = settings_with(1)
    if not is_given:
        settings = {"detector": settings["detector"], "motion": {"knock_rate": 1}}
    tracker, found = Tracker(settings), []
    tracker.on_knock = found.append
    rows = tracker.feed(run.events)
    photons = np.flatnonzero(run.is_signal)
    first = np.searchsorted(run.events["t"][photons], np.arange(1, 51) * SECOND)
    for later, share in ((30, 0.9), (10, 0.9)):
        assert np.mean(np.hypot(*run.errors(rows[photons[first + later - 1]]).T) < 3) >= share
    found = np.array(found)
    assert len(found) == 50
    assert np.abs(found[:, 0] / SECOND - np.arange(1, 51)).max() < 0.03
    assert np.sqrt(np.mean((found[:, 1:] - jumps) ** 2)) < 1.2
    assert set(rows["state"][2000:]) <= {State.LOCKED, State.COASTING}


@pytest.mark.parametrize("side", [64, 128])
def test_between_knocks_it_is_no_noisier(side):
    scene = SCENE.but(side=side, tau=5)
    run = scene.run(200)
    plain, ready = (Tracker(settings_with(rate, scene), 0.002).feed(run.events) for rate in (0, 1))
    assert run.rms(ready) <= 1.05 * run.rms(plain)


def test_the_candidates_agree_with_their_numpy_twin():
    bank, rng = Tracker(SCENE.settings(bare=True)).bank, np.random.default_rng(0)
    bank.start(0, (60.0, 60.0), np.eye(2))
    weigh = numba.njit(lambda d, m, mem, k, at: weigh_knocks(d, m[0], mem, k[0], 10**6, at, 0.5))
    for _ in range(10):
        knocks, place = Knocks.zeros(), tuple(rng.normal(62, 2, 2))
        before = rng.uniform([0.01, 57, 57, 0.5], [1, 67, 67, 2], (8, 4))
        columns = knocks[0].weight, knocks[0].x, knocks[0].y, knocks[0].spread
        for column, values in zip(columns, before.T, strict=True):
            column[:] = values
        weigh(bank.design, bank.models, bank.memory, knocks, place)
        light = bank.model.spot[0], 4e-3, 1 / 1.5, bank.model.signal_to_noise
        after = twin.knock_candidates(before, place, (60, 60), *light)
        np.testing.assert_allclose(np.transpose(columns), after, rtol=5e-4)


def test_batching_changes_nothing():
    events = knocked(4)[0].events
    tracker = Tracker(settings_with(1), 0.01)
    pieces = np.concatenate([tracker.feed(piece) for piece in np.array_split(events, 777)])
    assert pieces.tobytes() == Tracker(settings_with(1), 0.01).feed(events).tobytes()


def test_knocks_do_not_mix_with_blocks():
    with pytest.raises(PhotonlockError, match="knock_rate"):
        Tracker(settings_with(1) | {"tracker": {"block": 32}})
