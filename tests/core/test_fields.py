"""Fields of sources, against a joint filter that is told them, and against real beads."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from photonlock.core import ESTIMATE, Controller, State, Tracker, make_events
from photonlock.core.plan import plan
from photonlock.core.settings import MAX_SOURCES, Settings
from photonlock.core.smoothing.smoother import Smoother
from tests.oracles.fields import FIELDS, STARS, STEP, UNRULY

pytestmark = pytest.mark.slow

SHORT = replace(STARS, seconds=40)
TURNING = replace(SHORT, turning=0.01)


def misses(recording, rows, began=10.0, ended=np.inf):
    """From the source that is followed, shaped (2, n), and the rows that they are of."""
    first = recording.followed(rows[rows["state"] == State.LOCKED])
    rows = rows[(rows["t"] >= began * 1e9) & (rows["t"] < ended * 1e9)]
    truth = recording.place_of(recording.places[first], rows["t"] * 1e-9)
    return np.array([rows["x"], rows["y"]]) - truth, rows


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("name", FIELDS)
def test_it_is_within_8_percent_of_a_filter_that_is_told_every_source(name):
    recording = FIELDS[name].record(2)
    score = recording.score(recording.track()[1])
    assert score["ratio"] < 1.08
    assert score["locked"] == 1
    assert 1 / 1.5 < score["bar"] < 1.5
    assert name != "turning" or 1 / 1.5 < score["angle_bar"] < 1.5


@pytest.mark.parametrize("camera", [(), (4, 100, 0.4)], ids=["counts", "a camera's values"])
def test_frames_of_a_turning_field_are_followed_as_one(camera):
    recording = TURNING.record(1)
    tracker, rows = recording.track(10, camera)
    score = recording.score(rows, 10, after=0.4)
    # The reference knows each photon, which the camera's noise hides.
    assert score["ratio"] < (1.25 if camera else 1.08)
    assert 1 / 1.5 < score["bar"] < 1.5
    assert 1 / 1.5 < score["angle_bar"] < 1.5
    assert tracker.settings_in_force.motion.turning == pytest.approx(0.01, rel=0.5)


def test_loose_and_blinking_sources_and_hot_pixels_do_not_pull():
    recording = replace(UNRULY, seconds=60).record(0)
    tracker, rows = recording.track()
    assert recording.score(rows)["ratio"] < 1.15
    assert set(tracker.hot_pixels) == set(map(tuple, recording.hot.tolist()))


@pytest.mark.statistical
def test_a_field_that_does_not_turn_pays_nothing_for_the_angle():
    recording = SHORT.record(0)
    (tracker, learnt), (_, told) = recording.track(), recording.track(motion={"turning": 0})
    assert recording.score(learnt)["error"] < 1.01 * recording.score(told)["error"]
    assert tracker.settings_in_force.motion.turning < 5e-4
    assert not np.any(told[-100:][["angle", "var_angle"]].tolist())


def test_the_same_events_give_the_same_rows_however_they_are_cut():
    recording, rng = replace(TURNING, seconds=8, hot_pixels=2).record(0), np.random.default_rng(0)
    events = recording.events

    def rows_of(pieces):
        tracker = Tracker(TURNING.settings(), every=0)
        rows = np.concatenate([*map(tracker.feed, pieces), tracker.finish()])
        assert len(tracker.sources.x) > 20
        return rows

    whole = rows_of([events])
    cut = rows_of(np.split(events, np.sort(rng.integers(0, len(events), 900))))
    assert whole.tobytes() == cut.tobytes()
    assert np.array_equal(np.isnan(whole["angle"]), whole["state"] == State.SEARCHING)


@pytest.mark.parametrize("field", [SHORT, replace(SHORT, count=4, rate=600, falloff=2)])
def test_x_and_y_stay_when_the_first_source_goes_dark(field):
    recording = field.record(0)
    recording.keep((recording.owner != 0) | (recording.t < 20))
    tracker, rows = recording.track()
    (before, _), (after, later) = misses(recording, rows, 10, 20), misses(recording, rows, 21)
    assert np.abs(after.mean(axis=1) - before.mean(axis=1)).max() < 0.15
    assert np.all(later["state"] == State.LOCKED)
    assert tracker.locks == 1


def test_a_first_source_that_comes_loose_is_outvoted():
    recording = SHORT.record(0)
    recording.x += (recording.owner == 0) * 0.5 * (recording.t - 20).clip(0)
    recording.x = np.rint(recording.x + recording.rng.uniform(-0.49, 0.49, len(recording.x)))
    errors, _ = misses(recording, recording.track()[1], 30)
    assert np.abs(errors.mean(axis=1)).max() < 0.2


def test_a_satellite_does_not_drag_the_field():
    recording, rng = SHORT.record(0), np.random.default_rng(1)
    clear = rms(misses(recording, recording.track()[1], 18, 22)[0])
    t = rng.uniform(18, 22, 12_000)
    path = recording.place_of(recording.places[0], [20.0]) + np.outer([10, 3], t - 20)
    recording.add(t, *rng.normal(path, 1.5), np.full(len(t), -2))
    del recording.events
    tracker, rows = recording.track()
    errors, _ = misses(recording, rows, 18, 22)
    assert rms(errors) < 1.25 * clear
    assert tracker.locks == 1


def test_sources_enter_and_leave_as_it_drifts():
    recording = replace(STARS, count=90, falloff=0.2, rate=60, seconds=90, drift=(4.0, 0)).record(3)
    recording.keep(recording.owner != 0)
    tracker, rows = recording.track()
    rows = rows[rows["t"] > 10e9]
    shift = recording.shift[:, np.rint(rows["t"] * 1e-9 / STEP).astype(int)]
    errors = np.array([rows["x"], rows["y"]]) - shift
    assert rows["x"][-1] > 256 + 100
    assert errors.std(axis=1).max() < 0.6
    assert tracker.locks == 1


@pytest.mark.parametrize("frames", [(), (10, (4, 100, 0.4))], ids=["events", "frames"])
def test_it_is_found_again_after_a_jump_and_a_cloud(frames):
    recording, rng = SHORT.record(0), np.random.default_rng(1)
    is_lit = recording.owner >= 0
    recording.x += 25 * (is_lit & (recording.t > 15))
    recording.shift[0, recording.times > 15] += 25
    is_hidden = is_lit & (np.abs(recording.t - 26) < 1) & (rng.random(len(is_lit)) > 0.03)
    recording.keep(~is_hidden & (recording.x < 256))
    tracker, rows = recording.track(*frames)
    for began, ended in ((16, 25), (29, 40)):
        errors, those = misses(recording, rows, began, ended)
        assert rms(errors) < 0.55
        assert np.all(those["state"] == State.LOCKED)
    assert State.COASTING in misses(recording, rows, 25, 27)[1]["state"]
    assert tracker.locks == 1


def test_it_learns_a_vibration():
    recording = replace(SHORT, rate=300).record(0)
    sway = 1.0 * np.sin(2 * np.pi * 11 * recording.times)
    moved = (recording.owner >= 0) * np.interp(recording.t, recording.times, sway)
    recording.x = np.rint(recording.x + moved + recording.rng.uniform(-0.5, 0.5, len(moved)))
    recording.keep(np.abs(recording.x - recording.middle) < 128)
    recording.shift[0] += sway
    tracker, rows = recording.track()
    assert [line.frequency for line in tracker.lines] == [pytest.approx(11, rel=0.02)]
    assert rms(misses(recording, rows, 20)[0]) < 0.32


def test_the_loop_holds_a_turning_fields_first_source_better_than_that_alone():
    def residual(is_field):
        recording, sent, misses = replace(TURNING, seconds=30).record(0), np.zeros(2), []
        target = recording.place_of(recording.places[0], [0.0])[:, 0] + 5
        control = {"mode": "closed", "target": target.tolist(), "rate": 200, "delay": 0}
        tracker = Tracker(TURNING.settings(control=control, spot={"field": is_field}), None)
        controller, ends = Controller(tracker), np.searchsorted(recording.t, np.arange(6001) / 200)
        for tick in range(6000):
            command, part = controller.command(tick * 5_000_000), slice(*ends[tick : tick + 2])
            sent = np.array(command[:2]) if command.apply else sent
            places = np.array([recording.x[part], recording.y[part]])
            tracker.feed(
                make_events(recording.t[part], *places + np.outer(sent, recording.owner[part] >= 0))
            )
            misses.append(
                recording.place_of(recording.places[0], [tick / 200])[:, 0] + sent - target
            )
        assert controller.fault is None
        return rms(misses[2000:])

    assert residual(True) < 0.75 * residual(False)


def test_smoothing_lowers_both_errors_and_keeps_the_bars_right():
    recording, smoothed = TURNING.record(0), []
    tracker = Tracker(TURNING.settings(), None)
    smoother = Smoother(tracker, 0.02, lambda rows: smoothed.append(rows.copy()))
    tracker.feed(recording.events)
    tracker.finish()
    smoother.finish()
    live, smoothed = recording.track()[1], np.concatenate(smoothed)
    score = recording.score(smoothed)
    assert score["error"] < 0.8 * recording.score(live)["error"]
    assert 1 / 1.5 < score["bar"] < 1.5
    assert 1 / 1.5 < score["angle_bar"] < 1.5
    assert smoothed["var_angle"][500:].mean() < 0.6 * live["var_angle"][500:].mean()


@pytest.mark.statistical
def test_past_the_limit_the_faintest_count_as_background_and_it_says_so():
    field = replace(STARS, count=2600, size=1100, rate=200, falloff=0.25, seconds=5, diffusion=1)
    recording = field.record(0)
    tracker, rows = recording.track()
    assert 0.95 * MAX_SOURCES < len(tracker.sources.x) <= MAX_SOURCES
    assert any("2,000 sources" in warning for warning in tracker.warnings)
    assert recording.score(rows, after=0.7)["error"] < 0.12


def test_rows_have_an_angle_only_with_the_setting():
    assert Tracker(STARS.settings(spot={"field": False})).finish().dtype == ESTIMATE
    assert Tracker(STARS.settings()).finish().dtype.names == (*ESTIMATE.names, "angle", "var_angle")


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"motion": {"knock_rate": 1}}, "motion.knock_rate"),
        ({"spot": {"pulse_rate": 1e3}}, "spot.pulse_rate"),
        ({"tracker": {"block": 8}}, "tracker.block"),
    ],
)
def test_a_setting_that_switches_it_off_is_named(sections, cause):
    planned = plan(Settings.parse(STARS.settings(**sections)))
    assert not planned.field
    assert cause in planned.unmet[0]


def rows_of_film(film, start, is_field):
    size = {"width": film.shape[2], "height": film.shape[1]}
    tracker = Tracker({"detector": size, "spot": {"field": is_field}, "tracker": {"start": start}})
    rows = tracker.feed_frames(np.arange(len(film)) / 10, film)
    return tracker, np.concatenate([rows, tracker.finish()])


@pytest.mark.parametrize("bead", [(166.36, 69.61), (295.33, 441.96)])
def test_stuck_beads_together_have_a_smaller_bar_than_one(recordings, bead):
    film = pytest.importorskip("tifffile").imread(recordings / "stuck.tif")
    (tracker, rows), (_, alone) = (rows_of_film(film, np.rint(bead), on) for on in (True, False))
    assert tracker.sources.is_used.sum() > 30
    assert rows["var_x"][-1] < alone["var_x"][-1] / 4
    assert rows[["x", "y"]][-1].tolist() == pytest.approx(bead, abs=0.05)


def test_of_beads_that_each_diffuse_it_follows_one_and_says_so(recordings):
    image = pytest.importorskip("PIL.Image")
    film = np.array([image.open(name) for name in sorted((recordings / "brightfield").iterdir())])
    tracker, rows = rows_of_film(film, (279, 363), True)
    assert rows[["x", "y"]][-1].tolist() == pytest.approx((279.21, 364.00), abs=0.2)
    assert tracker.sources.is_used.tolist() == [True] + 4 * [False]
    assert any("move by themselves" in warning for warning in tracker.warnings)


@pytest.mark.slow
def test_a_field_has_its_angle_though_a_plain_tracker_was_compiled_first(tmp_path):
    script = """if True:
        from photonlock.core import Tracker, make_events
        given = {"detector": {"width": 9, "height": 9}, "tracker": {"start": [4, 4]}}
        for is_field in False, True:
            tracker = Tracker(given | {"spot": {"field": is_field, "sigma": 1, "rate": 9}}, None)
            tracker.bank.start(0, (4.0, 4.0), tracker.scene.spot)
            row = tracker._row(0)
        print(row["angle"], row["var_angle"])
    """
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    said = subprocess.check_output(
        [sys.executable, "-W", "error", "-c", script], env=env, text=True
    )
    assert said.split() == ["nan", "nan"]
