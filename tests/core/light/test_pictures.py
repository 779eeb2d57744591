import numpy as np
import pytest

from photonlock.core import PhotonlockError, State, Tracker, make_events
from tests.oracles import light
from tests.oracles.light import GLOW, SHAPED, SIZE_ONLY, Light, track
from tests.oracles.scenes import Run, Scene, merged

pytestmark = pytest.mark.slow


def late(rows):
    return rows[len(rows) // 2 :]


def pixels(beam, reach):
    """The true picture on whole pixels, by y and then x."""
    near = light.SHAPES[beam.shape][4:-5, 4:-5].reshape(79, 8, 79, 8).sum(axis=(1, 3)).T
    near = near[39 - reach : 40 + reach, 39 - reach : 40 + reach]
    return near / near.sum()


@pytest.mark.statistical
@pytest.mark.parametrize("name", [*SHAPED, "glow"])
def test_a_spot_of_any_shape_is_followed_as_if_it_were_known(name):
    beam = SHAPED.get(name, GLOW)
    rows = late(track((run := beam.run(40)).events)[1])
    assert np.mean(rows["state"] == State.LOCKED) > (0.9 if beam.twinkle else 0.999)
    assert run.rms(rows) < (1.2 if beam is GLOW else 1.08) * beam.told_error(run, rows["t"])
    assert 0.8 < light.calibration(run, rows) < 1.25


def test_the_picture_is_the_true_one_and_a_gaussian_gets_none():
    tracker = track(SHAPED["ring"].run(20).events)[0]
    picture = tracker.picture
    assert np.abs(picture - pixels(SHAPED["ring"], len(picture) // 2)).sum() < 0.2
    assert tracker.settings_in_force.spot.sigma is None
    plain = track(Light().run(20).events)[0]
    assert plain.settings_in_force.spot.sigma == pytest.approx((2, 2), rel=0.05)
    assert Tracker({"detector": SIZE_ONLY}).picture is None


@pytest.mark.parametrize("spot", [{"shape": "gaussian"}, {"sigma": 4}])
def test_a_spot_that_is_given_as_a_gaussian_stays_one(spot):
    settings = {"detector": SIZE_ONLY, "spot": spot}
    picture = track(SHAPED["ring"].run(10).events, settings)[0].picture
    assert picture.argmax() == picture.size // 2


@pytest.mark.parametrize(
    "shapes", [("gaussian", "ring"), ("doughnut", "gaussian"), ("ring", "airy")]
)
def test_it_is_learnt_again_when_the_focus_changes(shapes):
    still = light.STEADY.scene.but(diffusion=0.5)
    first, second = (Light(shape, still).run(45, seed) for seed, shape in enumerate(shapes))
    events = merged(
        first.events[first.events["t"] < 15e9], second.events[second.events["t"] > 15e9]
    )
    rows = track(events)[1]
    rows = rows[rows["t"] > 30e9]
    assert second.rms(rows) < 1.15 * Light(shapes[1], still).told_error(second, rows["t"])


def test_a_given_picture_is_used_from_the_start_about_its_middle_pixel(tmp_path):
    beam = SHAPED["lopsided"]
    np.save(file := tmp_path / "spot.npy", 1000 * pixels(beam, 15))
    run = beam.run(6)
    rows = track(run.events, {"detector": SIZE_ONLY, "spot": {"shape": str(file)}})[1][250:]
    about_the_middle = Run(run.events, run.is_signal, run.t, run.path - beam.centre)
    assert np.abs(about_the_middle.errors(rows).mean(axis=0)).max() < 0.15
    assert about_the_middle.rms(rows) < 1.12 * beam.told_error(run, rows["t"])


def test_a_line_detector_learns_its_picture():
    run = SHAPED["halo"].run(30)
    events = make_events(run.events["t"] * 1e-9, run.events["x"], 0)
    line = {"width": 64, "height": 1}
    learnt, plain = (
        late(track(events, {"detector": line, "spot": {"shape": shape}})[1])
        for shape in ("auto", "gaussian")
    )
    errors = [np.sqrt(np.mean(run.errors(rows)[:, 0] ** 2)) for rows in (learnt, plain)]
    assert errors[0] < 0.97 * errors[1]
    assert 0.75 < errors[0] ** 2 / learnt["var_x"].mean() < 1.3


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot read the picture"),
        (b"t,x,y\n", "not a .npy array"),
        (np.zeros((5, 5)), "shows no spot"),
        (np.full((5, 5), np.nan), "NaN"),
        (np.ones((5, 5, 3)), "2-D array"),
    ],
)
def test_a_bad_picture_is_refused(tmp_path, content, cause):
    file = tmp_path / "spot.npy"
    if content is not None:
        file.write_bytes(content) if isinstance(content, bytes) else np.save(file, content)
    with pytest.raises(PhotonlockError, match=cause):
        Tracker({"detector": SIZE_ONLY, "spot": {"shape": str(file)}})


@pytest.mark.parametrize("whole", [0.5, 0.98])
def test_the_grid_of_pixels_is_no_part_of_the_picture(whole):
    events = Scene(2, 40_000, 1000, 0, place=(30, 34)).run(2).events
    is_whole = np.random.default_rng(0).random(len(events)) < whole
    for axis in "xy":
        events[axis][is_whole] = np.rint(events[axis][is_whole])
    tracker = Tracker({"detector": {"width": 64, "height": 64}}, None)
    tracker.feed(events)
    assert tracker.estimate()["state"] == State.LOCKED
    assert tracker.bank.model.picture.count == 0
