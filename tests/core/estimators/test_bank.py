import numpy as np
import pytest

from photonlock.core import Tracker
from tests.oracles import twin
from tests.oracles.particles import bayes_error
from tests.oracles.scenes import REFERENCE, Scene
from tests.oracles.systems import assert_rows_match, draw_events, system_and_settings

PUBLISHED = {"weights": "published", "fold_above": 0.5, "gate": 0}


def track(settings, events, every=0):
    tracker = Tracker(settings, every)
    return np.concatenate([tracker.feed(events), tracker.finish()])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "dims", "tau", "options"),
    [
        ("wander", 2, 0.4, {}),
        ("wander", 2, None, {"depth": 1}),
        ("wander", 2, 0.4, {"fold_above": 0.2, "gate": 0.05}),
        ("wander", 2, 0.4, {"depth": 6}),
        ("wander", 2, 0.4, PUBLISHED),
        ("wander", 1, 0.4, {}),
        ("velocity", 2, 0.4, {}),
        ("velocity", 2, None, {}),
        ("velocity", 1, 0.01, {"depth": 2}),
        ("linear", 2, None, {}),
        ("linear", 1, None, {"depth": 4}),
    ],
)
def test_kernel_agrees_with_its_numpy_twin(model, dims, tau, options):
    system, settings = system_and_settings(model, dims, tau=tau, **options)
    events = draw_events(system, 400)
    assert_rows_match(track(settings, events), twin.best_half(system, events, **options))


@pytest.mark.parametrize("model", ["wander", "velocity", "linear"])
def test_without_background_it_is_a_kalman_filter(model):
    system, settings = system_and_settings(model, background=0)
    events = draw_events(system, 400)
    assert_rows_match(track(settings, events), twin.kalman_filter(system, events))


@pytest.mark.parametrize(("model", "count"), [("wander", 10), ("wander", 6), ("velocity", 3)])
def test_a_bank_that_prunes_nothing_agrees_with_enumeration(model, count):
    system, settings = system_and_settings(model, depth=count, gate=0)
    for seed in range(3):
        events = draw_events(system, count, seed)
        events["x"], events["y"] = 25 + (events["x"] - 25) / 3, 22 + (events["y"] - 22) / 3
        assert_rows_match(track(settings, events)[-1:], [twin.enumeration(system, events)])


OTHER_SCENES = {
    "narrow": Scene(0.7, 300, 30_000, 3),
    "wide and dim": Scene(4, 40, 2500, 3, tau=2),
    "dimmer than the background": Scene(2, 400, 130_000, 1.5),
    "clean and quick": Scene(1, 500, 50, 14, tau=0.3),
    "error near sigma": Scene(1.5, 60, 1500, 5.5),
}


@pytest.mark.parametrize("name", REFERENCE | OTHER_SCENES)
def test_default_bank_reaches_the_bayes_error_and_knows_it(name):
    scene = (REFERENCE | OTHER_SCENES)[name]
    run = scene.run(seconds=(40_000 if name == "bright" else 15_000) / scene.signal, seed=5)
    rows = track(scene.settings(), run.events, every=2 / scene.signal)
    assert run.rms(rows) <= 1.03 * bayes_error(scene, run, rows["t"])
    claimed = np.mean([rows["var_x"], rows["var_y"]])
    assert 0.85 <= run.rms(rows) ** 2 / claimed <= 1.15
