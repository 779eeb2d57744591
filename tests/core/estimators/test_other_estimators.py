import numpy as np
import pytest

from photonlock.core import PhotonlockError, Tracker
from tests.oracles import twin
from tests.oracles.systems import assert_rows_match, draw_events, system_and_settings

pytestmark = pytest.mark.slow


def rows_and_case(count, **tracker):
    system, settings = system_and_settings("wander", **tracker)
    events = draw_events(system, count)
    return Tracker(settings).feed(events), system, events


def test_full_is_the_exact_posterior():
    rows, system, events = rows_and_case(11, estimator="full")
    assert_rows_match(rows[-1:], [twin.enumeration(system, events)])


def test_full_refuses_a_long_record_before_it_starts():
    system, settings = system_and_settings("wander", estimator="full")
    tracker = Tracker(settings)
    with pytest.raises(PhotonlockError, match="at most 16"):
        tracker.feed(draw_events(system, 17))
    assert tracker.processed == 0


def test_reinit_reruns_the_last_events():
    rows, system, events = rows_and_case(150, estimator="reinit", gate=0)
    assert_rows_match(rows, twin.reinit(system, events, 3))


def test_window_always_keeps_the_noise_half():
    rows, system, events = rows_and_case(300, estimator="window")
    assert_rows_match(rows, twin.best_half(system, events, prune=lambda bank, _: bank[:4]))


def test_snyder_fishman_believes_every_event():
    rows, system, events = rows_and_case(300, estimator="snyder-fishman")
    assert_rows_match(rows, twin.kalman_filter(system, events))


def test_direct_closes_with_one_gaussian():
    rows, system, events = rows_and_case(300, estimator="direct", gate=0)
    assert_rows_match(rows, twin.reinit(system, events, 1))


def test_weight_floor():
    rows, system, events = rows_and_case(300, weight_floor=0.02, depth=1)
    assert_rows_match(rows, twin.best_half(system, events, depth=1))
    rows, system, events = rows_and_case(300, weight_floor=0.02)
    floored = list(twin.best_half(system, events, weight_floor=0.02))
    # The twin's bank grows from one hypothesis, so its floor acts differently for two events.
    assert_rows_match(rows[200:], floored[200:], 1e-3)
    assert np.abs(rows["x"] - rows_and_case(300)[0]["x"])[200:].max() > 0.02


@pytest.mark.parametrize("model", ["wander", "linear"])
def test_extra_diffusion_adds_process_noise(model):
    system, settings = system_and_settings(model, extra_diffusion=3.0)
    events = draw_events(system, 200)
    system.G = np.hstack([system.G, 3.0 * np.linalg.pinv(system.H)])
    assert_rows_match(Tracker(settings).feed(events), twin.best_half(system, events))
