"""The default bank, while it is tight enough to be one hypothesis."""

import numba
import numpy as np
import pytest

from photonlock.core import Settings, Tracker, make_events
from photonlock.core.estimators.bank import Bank
from photonlock.core.estimators.merged import update_merged
from photonlock.core.estimators.steps import recast
from photonlock.core.model.propagation import step_over
from photonlock.core.model.scene import Scene as Light
from tests.oracles import twin
from tests.oracles.scenes import BRIGHT, FAST, Scene
from tests.oracles.systems import CENTRE, START, system_and_settings


@numba.njit
def one_update(design, merged, models, memory, gap, place):
    model, one = models[0], np.zeros(merged.size)
    recast(design, memory, merged, one)
    step = step_over(merged, model, one, gap)
    odds = update_merged(merged, model, one, step, place, model.signal_to_noise)[0]
    recast(merged, one, design, memory)
    return odds


@pytest.mark.parametrize(
    ("model", "dims"),
    [("wander", 2), *(pytest.param(*c, marks=pytest.mark.slow) for c in [("velocity", 1)])],
)
def test_an_update_agrees_with_its_numpy_twin(model, dims):
    system, settings = system_and_settings(model, dims)
    settings["detector"]["whole_pixels"] = False
    bank, motion = Bank(Settings.parse(settings), watched=True), settings["motion"]
    spot = np.array(settings["spot"]["covariance"])
    bank.scene = Light(system.signal, system.density, spot, motion["diffusion"], 2.5, tuple(CENTRE))
    for place in START + np.random.default_rng(0).normal(0, 3, (20, 2)):
        bank.start(0, tuple(START), 0.7**2 * np.eye(2))
        design, state = bank.design, (bank.models, bank.memory)
        odds = one_update(design, design.merged, *state, 2_000_000, tuple(place))
        wanted, mean, cov = twin.merged_update(system, 0.002, place[:dims])
        mean[:dims] += system.centre
        assert odds == pytest.approx(wanted, rel=3e-4)
        assert bank.moments()[1:] == pytest.approx([*mean, *cov[np.triu_indices(2)]], abs=1e-4)


@pytest.mark.parametrize("scene", [BRIGHT, Scene(2, 1000, 100_000, 4.5), Scene(1, 300, 50, 3)])
def test_it_has_under_half_a_percent_more_error_than_the_whole_bank(scene):
    run = scene.run(20_000 / scene.signal)
    default, whole = (
        Tracker(scene.settings(**options), 2 / scene.signal).feed(run.events)
        for options in ({}, {"fold_above": 0.00101})
    )
    assert run.rms(default) == pytest.approx(run.rms(whole), rel=0.005)
    assert default["var_x"].mean() == pytest.approx(whole["var_x"].mean(), rel=0.02)
    assert np.abs(default["x"] - whole["x"]).max() > 1e-3


def test_the_covariance_stays_positive_on_a_thin_tilted_spot():
    rng, covariance = np.random.default_rng(0), [[9, 8.82], [8.82, 9]]
    places = rng.multivariate_normal([32, 32], covariance, 5000)
    settings = Scene(3, 1000, 0, 15).settings() | {"spot": {"covariance": covariance, "rate": 1000}}
    rows = Tracker(settings, 0).feed(make_events(np.sort(rng.uniform(0, 5, 5000)), *places.T))
    assert np.all(rows["var_x"] * rows["var_y"] > rows["cov_xy"] ** 2)


def test_a_loose_estimate_keeps_every_hypothesis():
    tracker = Tracker(FAST.settings(), None)
    tracker.feed(FAST.run(1).events)
    design, memory = tracker.bank.design, tracker.bank.memory
    assert len(set(memory[design.survivors_at + design.half :][: design.half])) == design.half
