"""Ordinary cameras, told only their size, against a fit that is told the width and the start."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image

from photonlock.core import State, Tracker
from tests.oracles.cameras import FILMS, LASER, Film, error

pytestmark = pytest.mark.slow


def places(rows):
    return np.column_stack([rows["x"], rows["y"]])


def follow(frames, **sections):
    film = Film(size=frames.shape[:0:-1])
    tracker, rows = film.ours(0.01 * np.arange(len(frames)), frames, **sections)
    assert tracker.failed_jobs == 0
    return tracker, rows


@pytest.mark.parametrize("name", FILMS)
def test_each_camera_does_as_well_as_the_rival_with_an_honest_bar(name):
    count = 200 if name == "wide" else 1000
    ratio, bar, locked = FILMS[name].against_the_rival(count=count)
    assert ratio < 1.1
    assert 1 / 1.5 < bar < 1.5
    assert locked > 0.99


@pytest.mark.parametrize("name", ["laser", "clipped", "dim"])
def test_the_camera_is_learnt(name):
    film = FILMS[name]
    tracker, rows = film.ours(*film.run(1000)[:2])
    camera = tracker.settings_in_force.input
    assert camera.gain == pytest.approx(film.gain, rel=0.1 if film.photons > 1e3 else 0.2)
    assert camera.offset == pytest.approx(film.offset, abs=1)
    assert camera.read_noise == pytest.approx(film.gain * film.read_noise, rel=0.25)
    assert rows["signal_rate"][-100:].mean() == pytest.approx(film.photons * film.rate, rel=0.2)
    assert tracker.warnings == []


def test_saturation_is_learnt_where_it_is_not_the_type_s_own():
    film = replace(LASER, full=600)
    t, frames, path = film.run(200)
    tracker, rows = film.ours(t, frames << 4)
    assert tracker.settings_in_force.input.saturation == 16 * 600
    assert error(places(rows), path) < 0.011


def test_given_values_are_kept():
    given = {"offset": 90.0, "gain": 0.5, "read_noise": 1.0, "saturation": 4000, "exposure": 0.001}
    t, frames, path = LASER.run(200)
    tracker, rows = LASER.ours(t, frames, input=given)
    assert tracker.settings_in_force.input.model_dump(exclude_none=True) == given
    assert rows["signal_rate"][-1] == pytest.approx(LASER.photons * LASER.rate / 2, rel=0.02)
    assert error(places(rows), path) < 0.011


def test_with_no_photon_noise_the_bar_is_right_and_the_units_are_named():
    rng, (t, _, path) = np.random.default_rng(0), LASER.run(300)
    frames = np.array([3e3 * LASER.spot(place) - 40 + rng.normal(0, 1, (64, 64)) for place in path])
    tracker, rows = LASER.ours(t, frames)
    assert rows["var_x"][150:].mean() ** 0.5 == pytest.approx(error(places(rows), path), rel=0.2)
    assert rows["signal_rate"][-1] == pytest.approx(3e3 * LASER.rate, rel=0.03)
    assert "rates are in its units" in tracker.warnings[0]


def test_each_shot_has_its_own_row_and_the_prediction_is_of_what_lasts():
    film = FILMS["shots"]
    t, frames, path = film.run(600)
    lasting, tracker, predicted = (
        replace(film, jitter=0).run(600)[2],
        film.ours(t[:1], frames[:1])[0],
        [],
    )
    tracker = Tracker(tracker.settings)
    for at, frame in zip(t, frames, strict=True):
        tracker.feed_frames(at, frame)
        row = tracker.estimate(round(at * 1e9) + 10**6)
        predicted.append((np.nan, np.nan) if row is None else (row["x"], row["y"]))
    assert error(places(film.ours(t, frames)[1]), path) < 0.025
    assert error(np.array(predicted), lasting) < 0.4 * film.jitter
    assert tracker.settings_in_force.input.exposure == 0


@pytest.mark.parametrize(("sigma", "side"), [(0.5, 32), (0.7, 16), (16, 48), (40, 120)])
def test_any_size_of_spot(sigma, side):
    film = replace(LASER, sigma=sigma, size=(side, side), photons=2e3 * sigma**2 + 2e3, full=65535)
    ratio, bar, locked = film.against_the_rival(count=300)
    assert ratio < 1.15
    assert 1 / 1.5 < bar < 1.5
    assert locked == 1


def test_a_line_of_pixels():
    rng, x = np.random.default_rng(0), np.arange(200)
    path = 90 + np.cumsum(rng.normal(0, 0.1, 300))
    frames = 50 + 2 * rng.poisson(5 + 400 * np.exp(-((x - path[:, None, None]) ** 2) / 32))
    rows = follow(frames)[1]
    assert np.std((rows["x"] - path)[50:]) < 1.2 * 4 / 4000**0.5
    assert not rows["y"].any()


def test_masked_values_make_no_difference_at_all():
    frames, results = LASER.run(120)[1].astype("u4"), set()
    for flag in (0, 2**16 - 1, 2**32 - 1):
        frames[:, 34:37] = flag
        tracker = Tracker({"detector": {"width": 64, "height": 64, "mask": [[0, 34, 63, 36]]}})
        rows = tracker.feed_frames(0.01 * np.arange(120), frames)
        results.add(rows.tobytes())
    assert len(results) == 1
    assert (rows["state"] == State.LOCKED).all()


@pytest.mark.parametrize(
    ("kind", "flag"), [("u2", 65535), ("u4", 2**32 - 1), ("i4", -1), ("f4", np.nan)]
)
def test_a_flagged_gap_needs_no_mask(kind, flag):
    _, frames, path = LASER.run(200)
    frames = frames.astype(kind)
    frames[:, round(path[0, 1]) + 4 : round(path[0, 1]) + 6] = flag
    rows = follow(frames)[1]
    assert (rows["state"][10:] == State.LOCKED).all()
    assert error(places(rows), path) < 0.015


def test_a_neighbour_does_not_pull():
    _, frames, path = LASER.run(400)
    other = np.random.default_rng(1).poisson(5e4 * LASER.spot(path[0] + (13, 2)), frames.shape)
    assert error(places(follow(frames + other // 4)[1]), path) < 0.03


def test_a_change_of_focus_is_learnt():
    (_, sharp, path), soft = LASER.run(600), replace(LASER, sigma=3.6).run(600)[1]
    rows = follow(np.r_[sharp[:250], soft[250:]])[1]
    assert (rows["state"] == State.LOCKED).mean() > 0.98
    assert error(places(rows), path) < 0.012


@pytest.mark.parametrize("factor", [1000, 0.05])
def test_a_sudden_change_of_brightness_is_followed(factor):
    film = replace(LASER, photons=2e4, gain=0.1, full=65535)
    (_, before, path), after = film.run(300), replace(film, photons=factor * 2e4).run(300)[1]
    rows = follow(np.r_[before[:140], after[140:]])[1]
    assert (rows["state"][143:] == State.LOCKED).all()
    assert error(places(rows), path) < 2.5 * film.sigma / (factor * 2e4) ** 0.5


@pytest.mark.parametrize("name", ["laser", "shots", "subtracted", "stray light"])
def test_a_spot_that_goes_is_coasting_within_a_frame_and_is_found_again(name):
    film = FILMS[name]
    t, frames, _ = film.run(300)
    frames[100:200] = replace(film, photons=1e-9, hot_pixels=0).run(100)[1]
    states = film.ours(t, frames)[1]["state"]
    assert states[99:101].tolist() == [State.LOCKED, State.COASTING]
    assert (states[100:200] != State.LOCKED).all()
    assert states[199] == State.SEARCHING
    assert (states[220:] == State.LOCKED).all()


@pytest.mark.parametrize("name", ["laser", "EMCCD", "subtracted", "stray light"])
def test_no_spot_gives_no_lock_whatever_strikes_the_camera(name):
    film, rng = replace(FILMS[name], photons=1e-9), np.random.default_rng(0)
    _, frames, _ = film.run(600)
    frames[:, rng.integers(0, 64, 10), rng.integers(0, 64, 10)] += 500
    for number, x, y in rng.integers((1, 0, 0), (600, 60, 60), (20, 3)):
        frames[number, y : y + 3, x : x + 3] += 3000
    assert (follow(frames)[1]["state"] == State.SEARCHING).all()


@pytest.mark.parametrize("bead", [(166.36, 69.61), (295.33, 441.96)])
def test_real_beads_that_stand_still(recordings, bead):
    frames = tifffile.imread(recordings / "stuck.tif")
    rows = follow(frames, tracker={"start": np.add(bead, (2, -2)).tolist()})[1]
    assert np.abs(places(rows) - bead).max() < 0.2


@pytest.mark.parametrize(
    "ends", [[(279.10, 363.15), (279.21, 364.00)], [(253.66, 24.06), (255.11, 29.83)]]
)
def test_real_beads_in_bright_field(recordings, ends):
    frames = np.array([Image.open(path) for path in sorted(recordings.glob("brightfield/*.png"))])
    rows = follow(frames, tracker={"start": np.add(ends[0], (-2, 2)).tolist()})[1]
    assert places(rows[[0, -1]]) == pytest.approx(np.array(ends), abs=0.2)


def test_a_real_laser_image_that_is_repeated_does_not_move(recordings):
    rows = follow(np.array([Image.open(recordings / "t-510mm.pgm")] * 50))[1]
    assert np.ptp(places(rows), axis=0).max() < 0.01
    assert places(rows)[0] == pytest.approx((453.15, 327.21), abs=0.2)


def test_a_real_molecule_is_not_locked_after_it_has_gone(recordings):
    with np.load(recordings / "pMHC_AF647_200k_000_.npz") as film:
        rows = follow(film[film.files[0]], tracker={"start": [57, 112]})[1]
    assert (rows["state"] == State.LOCKED).tolist() == [True] * 4 + [False] * 6
