"""Lines and smooth motion, learnt with nothing but the detector's size."""

import numpy as np
import pytest

from photonlock.core import Controller, PhotonlockError, State, Tracker, make_events
from photonlock.core.learning.advice import suggested_block
from tests.core.test_features import live_and_smoothed
from tests.oracles import beams
from tests.oracles.beams import EVERY, HUM, KECK, PLAIN, PUMPS, SWEEP, Beam
from tests.oracles.plant import Plant
from tests.oracles.scenes import REFERENCE

pytestmark = pytest.mark.slow

SIZE_ONLY = {"detector": {"width": 64, "height": 64}}
SECOND = 10**9


def follow(run, settings=SIZE_ONLY, since=0.5):
    """The tracker, and the rows from a share of the way through."""
    tracker = Tracker(settings, EVERY)
    rows = tracker.feed(run.events)
    return tracker, rows[int(since * len(rows)) :]


def honesty(run, rows):
    return run.rms(rows) ** 2 / np.mean([rows["var_x"], rows["var_y"]])


def lines_of(tracker):
    return np.reshape(tracker.settings_in_force.motion.lines or (), (-1, 3))


@pytest.mark.parametrize("beam", [HUM, PUMPS], ids=["hum", "pumps"])
def test_lines_are_found_and_followed_as_well_as_by_a_filter_that_is_told(beam):
    run = beam.run(30)
    tracker, rows = follow(run)
    assert run.rms(rows) < 1.08 * beam.told_error(run, rows["t"])
    assert 0.8 < honesty(run, rows) < 1.25
    found, true = lines_of(tracker), np.array(beam.lines)
    assert found[:, 0] == pytest.approx(true[:, 0], rel=0.01)
    assert found[:, 1] == pytest.approx(true[:, 1], rel=0.3)
    assert tracker.warnings == []


@pytest.mark.parametrize(
    "lines",
    [
        [(3, 2, 0.005)],
        [(480, 1, 0.0005)],
        [(10, 1.3, 0.005), (13, 1.3, 0.003), (17, 1, 0.001)],
        [(hertz, 0.5, 0.001) for hertz in (11, 29, 50, 77, 100, 150, 211, 300)],
    ],
    ids=["slow", "a tenth of the photon rate", "inside the bandwidth", "eight"],
)
def test_lines_at_the_limits(lines):
    beam = Beam(PUMPS.scene, tuple(lines))
    run = beam.run(30)
    tracker, rows = follow(run)
    assert lines_of(tracker)[:, 0] == pytest.approx(np.array(lines)[:, 0], rel=0.03)
    assert run.rms(rows) < 1.1 * beam.told_error(run, rows["t"])


@pytest.mark.parametrize(
    ("beam", "hertz"), [(HUM.but(drift=0.02 / 60), 51), (HUM.but(during=(20, np.inf)), 50)]
)
def test_a_line_may_drift_or_start_late(beam, hertz):
    run, steady = beam.run(60), HUM.run(60)
    tracker, rows = follow(run)
    assert run.rms(rows) < 1.1 * HUM.told_error(steady, rows["t"])
    assert lines_of(tracker)[:, 0] == pytest.approx([hertz], abs=0.25)


def test_a_line_that_starts_and_stops_in_a_long_lock_is_found_and_dropped():
    run, tracker, counts = HUM.but(during=(300, 330)).run(360), Tracker(SIZE_ONLY, None), []
    for part in np.split(run.events, run.events["t"].searchsorted(np.array([300, 303]) * SECOND)):
        tracker.feed(part)
        counts.append(len(lines_of(tracker)))
    assert counts == [0, 1, 0]


def test_a_line_on_one_axis_leaves_the_other_alone():
    run = HUM.but(axes=(1, 0)).run(30)
    tracker, rows = follow(run)
    ((_, (across, down), _),) = tracker.bank.lines
    assert down < 0.1 * across
    still = Beam(PLAIN).told_error(Beam(PLAIN).run(30), rows["t"])
    assert np.std(run.errors(rows)[:, 1]) < 1.08 * still


def test_a_line_detector_follows_a_line():
    run = HUM.but(scene=PLAIN.but(background=500)).run(20)
    events = run.events.copy()
    events["y"] = 0
    tracker = Tracker({"detector": {"width": 64, "height": 1}}, EVERY)
    rows = tracker.feed(events)[5000:]
    assert np.std(run.errors(rows)[:, 0]) < 0.4
    assert lines_of(tracker)[0, :2] == pytest.approx([50, 1], rel=0.4)


@pytest.mark.parametrize("name", REFERENCE)
def test_a_wander_has_no_line_and_is_not_smooth(name):
    tracker = Tracker(SIZE_ONLY, None)
    for piece in np.array_split(REFERENCE[name].run(120).events, 120):
        tracker.feed(piece)
        motion = tracker.settings_in_force.motion
        assert (motion.model, motion.lines) == ("wander", None)


@pytest.mark.parametrize(
    ("tracker", "allowed"),
    [
        ({"block": 8}, 1.15),
        ({"depth": 1}, 1.08),
        ({"estimator": "reinit"}, 1.08),
        ({"estimator": "direct"}, 1.08),
    ],
    ids=str,
)
def test_lines_work_with_other_estimators_and_with_blocks(tracker, allowed):
    run = HUM.run(20)
    _, rows = follow(run, SIZE_ONLY | {"tracker": tracker})
    assert run.rms(rows) < allowed * HUM.told_error(run, rows["t"])


def test_the_ensemble_follows_a_line():
    run = Beam(PLAIN.but(sigma=0.35, diffusion=0.1, side=2, background=200), ((50, 0.15, 0.001),))
    run, cell = run.run(12), {"detector": {"layout": "quadrant"}, "spot": {"sigma": 0.35}}
    tracker, rows = follow(run, cell)
    assert lines_of(tracker)[:, 0] == pytest.approx([50], abs=0.3)
    assert run.rms(rows) < 0.7 * run.rms(follow(run, cell | {"motion": {"lines": []}})[1])


@pytest.mark.parametrize("is_bare", [False, True])
def test_given_lines_are_followed_and_never_overridden(is_bare):
    settings, run = PLAIN.settings(bare=is_bare), PUMPS.but(scene=PLAIN).run(20)
    settings["motion"]["lines"] = PUMPS.lines
    tracker, rows = follow(run, settings)
    assert run.rms(rows) < 1.04 * PUMPS.but(scene=PLAIN).told_error(run, rows["t"])
    assert [line.frequency for line in tracker.bank.lines] == pytest.approx([18, 47, 123])
    assert tracker.warnings == []


def test_no_lines_turns_them_off_and_a_given_diffusion_does_not():
    run = HUM.run(10)
    off, on = (follow(run, SIZE_ONLY | {"motion": m})[0] for m in ({"lines": []}, {"diffusion": 1}))
    assert (len(off.bank.lines), len(on.bank.lines)) == (0, 1)
    assert on.warnings == []


@pytest.mark.parametrize(
    "lines", [[[50, 1]], [[0, 1, 0.01]], [[50, -1, 0.01]], [[50, 1, 0]], [[9, 1, 0.1]] * 9, [50]]
)
def test_bad_lines_are_refused_by_name(lines):
    with pytest.raises(PhotonlockError, match=r"motion\.lines"):
        Tracker(SIZE_ONLY | {"motion": {"lines": lines}})


def test_predictions_follow_the_line():
    run, tracker, errors = HUM.run(20), Tracker(SIZE_ONLY, None), []
    for piece in np.array_split(run.events, 400):
        tracker.feed(piece)
        errors.append(run.errors(np.array([tracker.estimate(tracker.newest + 5 * 10**6)])))
    # A quarter of a cycle on, the last place would be 1.4 px off.
    assert np.sqrt(np.mean(np.square(errors[200:-1]))) < 0.4


def test_the_loop_cancels_a_line_and_stays_closed():
    plant = Plant(PLAIN, 8, offset=lambda t: np.outer(np.sin(2 * np.pi * 50 * t), [1.4, 1.4]))
    tracker, sent = Tracker(SIZE_ONLY | {"control": {"mode": "closed"}}, None), (0.0, 0.0)
    controller = Controller(tracker)
    for tick in range(plant.ticks):
        if (command := controller.command(tick * 10**6)).apply:
            sent = command[:2]
        tracker.feed(plant.step(tick, sent))
    assert controller.mode == "closed"
    assert plant.residual(4) < 0.4


def test_batching_changes_nothing():
    events = PUMPS.run(3).events
    whole, tracker = Tracker(SIZE_ONLY, EVERY).feed(events), Tracker(SIZE_ONLY, EVERY)
    cuts = np.sort(np.random.default_rng(0).integers(len(events), size=400))
    pieces = np.concatenate([tracker.feed(piece) for piece in np.split(events, cuts)])
    assert pieces.tobytes() == whole.tobytes()
    assert len(tracker.bank.lines) == 3


@pytest.mark.parametrize(
    ("name", "block", "share"), [("pumps", 1, 0.76), ("pumps", 8, 0.76), ("sweep", 1, 0.62)]
)
def test_hindsight_lowers_the_error(name, block, share):
    run = PUMPS.run(20) if name == "pumps" else SWEEP.run(60, offset=beams.sweep)
    both = live_and_smoothed(SIZE_ONLY | {"tracker": {"block": block}}, run.events, EVERY)
    live, smoothed = (rows[len(rows) // 2 :] for rows in both)
    assert run.rms(smoothed) < share * run.rms(live)
    assert 0.6 < honesty(run, smoothed) < 1.25


def test_a_sweep_is_found_to_be_smooth():
    run = SWEEP.run(60, seed=3, offset=beams.sweep)
    tracker, rows = follow(run)
    assert tracker.settings_in_force.motion.model == "velocity"
    assert run.rms(rows) < 1.08 * beams.best_velocity_error(SWEEP, run, rows["t"])


def test_it_changes_its_mind_when_the_beam_does():
    def motion(t):
        steps = np.random.default_rng(1).standard_normal((len(t), 2))
        lengths = np.sqrt(np.diff(t, prepend=0)) * (1.5 * (t < 20) + 4 * (t > 50))
        return np.cumsum(steps * lengths[:, None], axis=0) + beams.sweep(np.clip(t, 20, 50) - 20)

    run = SWEEP.but(signal=1000, side=256).run(90, offset=motion)
    tracker, models = Tracker({"detector": {"width": 256, "height": 256}}, None), []
    for part in np.split(run.events, run.events["t"].searchsorted(np.array([20, 50]) * SECOND)):
        tracker.feed(part)
        models.append(tracker.settings_in_force.motion.model)
    assert models == ["wander", "velocity", "wander"]


def test_a_given_model_is_kept():
    run = SWEEP.run(20, offset=beams.sweep)
    tracker, rows = follow(run, SIZE_ONLY | {"motion": {"model": "wander"}})
    assert tracker.settings_in_force.motion.model == "wander"
    assert set(rows["state"]) == {State.LOCKED}


def test_the_image_motion_at_keck(recordings):
    run = KECK.run(20, offset=beams.keck_path(recordings))
    _, rows = follow(run)
    assert run.rms(rows) < 1.04 * beams.best_linear_error(KECK, run, rows["t"])
    assert 0.8 < honesty(run, rows) < 1.25


def test_a_line_is_soon_found_again_after_a_lost_lock():
    run = HUM.run(14, brightness=lambda t: (t < 10) | (t > 12))
    tracker, rows = follow(run, since=12.5 / 14)
    assert tracker.supervisor.locks == 2
    assert run.rms(rows) < 0.42


@pytest.mark.parametrize("tick", [1, 10**6, 5 * 10**7])
@pytest.mark.parametrize("kind", ["one place", "one row", "alternating", "a square wave"])
def test_made_up_events_and_coarse_clocks_leave_the_estimate_sound(kind, tick):
    rng, t = np.random.default_rng(0), np.arange(40_000) / 4000
    noise = rng.normal(0, 2, (2, len(t)))
    x, y = {
        "one place": (0 * t, 0 * t),
        "one row": (noise[0], 0 * t),
        "alternating": ((-1.0) ** np.arange(len(t)), (-1.0) ** (np.arange(len(t)) // 2)),
        "a square wave": noise + 3 * np.sign(np.sin(2 * np.pi * 7 * t)),
    }[kind]
    events = make_events(t, 30 + x, 30 + y)
    events["t"] -= events["t"] % tick
    given = {"spot": {"sigma": 2, "rate": 4000}, "tracker": {"start": [30, 30]}}
    given["detector"] = SIZE_ONLY["detector"] | {"find_hot_pixels": False}
    tracker = Tracker(given, 0.01)
    rows = tracker.feed(events)
    assert np.abs(np.array([rows["x"], rows["y"]]) - 30).max() < 12
    assert np.all((rows["var_x"] > 0) & (rows["var_x"] < 100))
    assert tracker.settings_in_force.motion.diffusion >= 0


def test_the_suggested_block_allows_for_the_lines():
    run = Beam(PLAIN.but(signal=100_000), ((200, 1, 0.002),)).run(4)
    tracker, rows = follow(run)
    block = suggested_block(tracker.settings_in_force)
    assert block > 8
    assert run.rms(follow(run, SIZE_ONLY | {"tracker": {"block": block}})[1]) < 1.15 * run.rms(rows)


@pytest.mark.parametrize("more", [{}, {"tau": 2}])
@pytest.mark.parametrize("rms", [[1, 0], 0])
def test_an_axis_that_nothing_moves(rms, more):
    run = Beam(PLAIN.but(diffusion=0), HUM.lines, axes=rms or (0, 0)).run(5)
    motion = {"lines": [[50, rms, 0.001]], "diffusion": 0} | more
    tracker = Tracker(SIZE_ONLY | {"motion": motion}, None)
    tracker.feed(run.events)
    assert tracker.warnings == []
    for rows in live_and_smoothed(SIZE_ONLY | {"motion": motion}, run.events, EVERY):
        assert np.all(rows["var_y"] > 0)
        assert np.abs(run.errors(rows)[1000:, 1]).max() < 0.15


def test_two_lines_of_one_frequency_each_keep_their_amplitude():
    lines = [[50, [1, 0], 0.001], [50, [0, 1], 0.001]]
    tracker = follow(HUM.run(2), SIZE_ONLY | {"motion": {"lines": lines}})[0]
    before = tracker.bank.model.modes.amplitude.copy()
    tracker.supervisor.learner.motion.refresh()
    assert np.abs(before).sum() > 0.5
    assert np.array_equal(tracker.bank.model.modes.amplitude, before)


def test_a_relaxation_that_a_jump_ended_does_not_come_back_with_the_lines():
    tracker = follow(Beam(PLAIN.but(tau=0.05, diffusion=2), HUM.lines).run(10))[0]
    assert tracker.bank.lines
    assert tracker.bank.scene.relaxation > 5
    tracker.bank.model.relaxation = 0.0
    tracker.supervisor.learner.motion.refresh()
    assert tracker.bank.scene.relaxation == 0
