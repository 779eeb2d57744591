"""Frames of counts, against their own events and against a filter that is told everything."""

import numpy as np
import pytest

from photonlock.core import PhotonlockError, State, Tracker, make_events
from photonlock.core.evidence.track import SECONDS
from photonlock.core.frames.clock import FrameClock
from photonlock.core.frames.sampler import FrameSampler
from tests.oracles.frames import Camera, binned
from tests.oracles.scenes import REFERENCE

pytestmark = pytest.mark.slow


def sized(side=64, **sections):
    return {"detector": {"width": side, "height": side}} | sections


def against_told(camera, t, frames, run, is_one_bit=False, **sections):
    """The error over the told filter's, and its square over the claimed variance."""
    rows = Tracker(sized(camera.side, **sections)).feed_frames(t, frames)
    half = slice(len(t) // 2, None)
    told = (camera.told_track(frames, is_one_bit) - run.truth(rows["t"]))[half]
    error = run.rms(rows[half])
    return error / np.sqrt(np.mean(told**2)), error**2 / rows["var_x"][half].mean()


@pytest.mark.parametrize("name", REFERENCE)
def test_frames_of_a_millisecond_track_as_well_as_their_events(name):
    run, tracker = REFERENCE[name].but(whole_pixels=True).run(20), Tracker(sized(), 0.002)
    rows = np.concatenate([tracker.feed_frames(*part) for part in binned(run.events, 0.001)])
    of_events = Tracker(sized(), 0.002).feed(run.events)
    assert run.rms(rows[-5000:]) < 1.05 * run.rms(of_events[-5000:])


def test_one_bit_pixels_that_saturate_track_as_well_as_a_filter_told_so():
    camera = Camera(17.7, 0.002)
    t, frames, run = camera.run(2000)
    assert -np.expm1(-camera.expected(np.array([[32.0, 32.0]])).max()) == pytest.approx(0.5, 0.02)
    ratio, honesty = against_told(camera, t, frames > 0, run, is_one_bit=True)
    assert ratio < 1.05
    assert 0.8 < honesty < 1.25


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("signal", "floor", "diffusion"), [(1e3, 0.1, 3), (1e5, 10, 10), (1e6, 1, 0.3), (300, 20, 1)]
)
def test_bright_frames_track_as_well_as_a_filter_that_is_told_everything(signal, floor, diffusion):
    camera = Camera(signal, floor, diffusion)
    ratio, honesty = against_told(camera, *camera.run(3000))
    assert ratio < 1.03
    assert 0.75 < honesty < 1.5


def test_camera_units_give_the_same_track_as_their_photons():
    t, frames, _ = Camera(200, 0.5).run(200)
    plain = Tracker(sized()).feed_frames(t, frames)
    scaled = Tracker(sized(input={"offset": 100, "gain": 4})).feed_frames(t, 100 + 4 * frames)
    assert scaled["x"] == pytest.approx(plain["x"], abs=1e-3)
    assert scaled["signal_rate"] == pytest.approx(plain["signal_rate"], rel=1e-3)


def test_the_estimates_do_not_depend_on_how_the_frames_are_cut_up():
    (t, frames, _), tracker = Camera(2000, 1).run(120), Tracker(sized())
    singly = np.concatenate([tracker.feed_frames(*each) for each in zip(t, frames, strict=True)])
    assert singly.tobytes() == Tracker(sized()).feed_frames(t, frames).tobytes()
    assert np.array_equal(singly["t"], np.rint(t * 1e9))
    assert tracker.supervisor.locks == 1


def test_a_large_frame_is_read_about_the_spot_and_searched_again_when_it_jumps():
    camera = Camera(2000, 0.2, side=256)
    t, frames, run = camera.run(160, offset=lambda t: np.outer(t > 0.08, [70, -60]))
    rows = Tracker(sized(256)).feed_frames(t, frames)
    assert max(run.rms(rows[20:78]), run.rms(rows[-40:])) < 0.1
    assert rows["background_rate"][[70, -1]] == pytest.approx(0.2 * 256**2 * 1000, rel=0.1)
    assert rows["signal_rate"][[70, -1]] == pytest.approx(2e6, rel=0.1)


@pytest.mark.parametrize(("signal", "error"), [(100, 0.12), (1e4, 0.025)])
def test_a_vibration_is_found_in_frames(signal, error):
    def hum(t):
        return np.outer(np.sin(2 * np.pi * 50 * t), [1, 1])

    (t, frames, run), tracker = Camera(signal, 0.05, 1.0).run(6000, offset=hum), Tracker(sized())
    rows = tracker.feed_frames(t, frames)
    assert [line.frequency for line in tracker.bank.lines] == [pytest.approx(50, abs=0.5)]
    assert run.rms(rows[-1000:]) < error


def test_missing_frames_are_no_fade_but_dark_ones_are():
    t, frames, _ = Camera(100, 0.05).run(400)
    kept = np.r_[:200, 230:400]
    assert (Tracker(sized()).feed_frames(t[kept], frames[kept])["state"][20:] == State.LOCKED).all()
    frames[200:230] = Camera(0, 0.05).run(30)[1]
    states = Tracker(sized()).feed_frames(t, frames)["state"]
    assert (states[203:230] != State.LOCKED).all()
    assert (states[250:] == State.LOCKED).all()


def _lit(where, value):
    def spoil(frame, x, y):
        for dx, dy in where:
            frame[y + dy, x + dx] = value

    return spoil


def _noise(frame, x, y):
    frame[:] = np.random.default_rng(1).integers(0, 4096, frame.shape)


def _flash(frame, x, y):
    frame += (
        np.random.default_rng(1).poisson(np.linspace(10, 100, len(frame)), frame.shape).astype("u4")
    )


SPOILERS = {
    "a ray": _lit([(6, 3)], 4095),
    "a weak ray": _lit([(5, 0)], 40),
    "a ray inside the spot": _lit([(1, 1)], 65_535),
    "a streak": _lit([(n, 3) for n in range(-1, 7)], 4095),
    "a slanting streak": _lit([(n, n // 2) for n in range(8)], 4095),
    "a splash": _lit([(4 + n % 3, n // 3) for n in range(9)], 4095),
    "NaN": _lit([(0, 0), (1, 0), (3, 2)], np.nan),
    "huge floats": _lit([(0, 1), (1, 1), (-9, 2)], 1e300),
    "a blank": lambda frame, x, y: frame.fill(0),
    "noise": _noise,
    "a flash": _flash,
}
CAMERAS = {
    "dim": Camera(4, 0.002),
    "bright": Camera(100, 0.01, 1),
    "very bright": Camera(1e5, 10),
    "narrow": Camera(300, 0.1, sigma=0.7, side=32),
    "large and slow": Camera(2000, 0.2, 0.5, sigma=3, side=160, frame_time=0.02),
}


@pytest.mark.parametrize("name", CAMERAS)
def test_one_spoilt_frame_does_not_throw_the_estimate(name):
    camera = CAMERAS[name]
    t, frames, run = camera.run(320)
    clean = Tracker(sized(camera.side)).feed_frames(t, frames)[-25:]
    truth = run.truth(clean["t"])
    # Doing without the frame costs its step of the wander.
    step = camera.diffusion * camera.frame_time**0.5
    for kind, spoil in SPOILERS.items():
        spoilt, tracker = frames.astype(float), Tracker(sized(camera.side))
        spoil(spoilt[-25], *np.rint(truth[0]).astype(int))
        rows = tracker.feed_frames(t, spoilt)[-25:]
        assert np.hypot(rows["x"] - clean["x"], rows["y"] - clean["y"]).max() < 3 * step, kind
        assert (rows["state"][kind in ("noise", "a blank") :] == State.LOCKED).all(), kind
        assert tracker.supervisor.locks == 1, kind


@pytest.mark.parametrize("signal", [300, 1e5])
@pytest.mark.parametrize("jump", [1.5, 4])
def test_a_jump_is_followed_from_its_second_frame(signal, jump):
    t, frames, run = Camera(signal, 0.1, 1).run(320, offset=lambda t: np.outer(t > 0.3, [jump, 0]))
    rows = Tracker(sized()).feed_frames(t, frames)[301:]
    assert np.abs(rows["x"] - run.truth(rows["t"])[:, 0]).max() < 4 * 2 / signal**0.5 + 0.02


def test_a_pixel_that_turns_hot_does_not_pull():
    t, frames, run = Camera(300, 0.1).run(400)
    frames[200:, 34, 36] += 300
    assert run.rms(Tracker(sized()).feed_frames(t, frames)[200:]) < 2 / 300**0.5


def test_photons_at_an_untold_gain_are_not_taken_for_rays():
    t, frames, run = Camera(100, 0.005).run(600)
    assert run.rms(Tracker(sized()).feed_frames(t, 20 * frames)[300:]) < 2 / 100**0.5


def test_light_that_stays_brighter_is_no_flash():
    t, dim, run = Camera(100, 0.05).run(400)
    bright = Camera(1000, 0.5).run(400)[1]
    rows = Tracker(sized()).feed_frames(t, np.r_[dim[:300], bright[300:]])
    assert (rows["state"][20:] == State.LOCKED).all()
    assert run.rms(rows[301:]) < 1.2 * 2 / 1000**0.5


def test_an_old_frame_is_counted_and_a_restarted_clock_is_followed():
    (t, frames, _), tracker = Camera(100, 0.05).run(100), Tracker(sized())
    tracker.feed_frames(t + 50, frames)
    assert not len(tracker.feed_frames(t[-2] + 50, frames[-2]))
    assert (tracker.feed_frames(t, frames)["state"] == State.LOCKED).all()
    assert (tracker.processed, tracker.dropped["out_of_order"]) == (200, 1)


@pytest.mark.parametrize(
    ("t", "frames", "cause"),
    [
        (0, np.zeros((64, 32)), "32×64 pixels has come, but the detector is 64×64"),
        (0, np.zeros((64, 64, 3)), "in colour"),
        ([0, 1], np.zeros((3, 64, 64)), "a time for each frame"),
        (0, np.zeros((64, 64), complex), "not complex128"),
    ],
)
def test_what_is_no_frame_is_refused(t, frames, cause):
    with pytest.raises(PhotonlockError, match=cause):
        Tracker(sized()).feed_frames(t, frames)


def test_events_and_frames_do_not_mix():
    first, second = Tracker(sized()), Tracker(sized())
    first.feed(make_events([0.0], [1.0], [1.0]))
    second.feed_frames(0, np.zeros((64, 64)))
    with pytest.raises(PhotonlockError, match="either events or frames"):
        first.feed_frames(1, np.zeros((64, 64)))
    with pytest.raises(PhotonlockError, match="either events or frames"):
        second.feed(make_events([1.0], [1.0], [1.0]))


@pytest.mark.parametrize("peak", [0.37, 70], ids=["sometimes bright", "bright"])
@pytest.mark.parametrize("seed", range(3))
def test_frames_at_uneven_times_are_all_tracked(seed, peak):
    rng, (y, x) = np.random.default_rng(seed), np.indices((48, 48))
    spot = np.exp(-((x - 22.3) ** 2 + (y - 25.6) ** 2) / 7)
    frames = rng.poisson(peak * (0.03 + spot), (300, 48, 48))
    t, tracker = rng.uniform(0.001, 0.04, 300).cumsum(), Tracker(sized(48))
    rows = tracker.feed_frames(t, frames)[100:]
    assert tracker.processed == 300
    assert set(rows["state"]) == {State.LOCKED}
    assert rows["var_x"].min() > 0
    assert np.median(np.hypot(rows["x"] - 22.3, rows["y"] - 25.6)) < 0.5
    assert (np.diff(tracker.recent(10**6)["t"]) >= 0).all()
    track = tracker.supervisor.readers.track
    assert np.diff(track.since(track.first)[:, SECONDS]).min() >= 0

    sampler = FrameSampler(tracker.settings.input)
    events = [sampler.events(round(at * 1e9), frame) for at, frame in zip(t, frames, strict=True)]
    assert np.diff(np.concatenate(events)["t"]).min() >= 0


@pytest.mark.parametrize(
    ("steps", "period"),
    [
        ([90, 10], 10),
        ([10, 10, 2, 10], 10),
        ([10, 10, 20, 70, 35], 10),
        ([10, 10, 2, 2, 2], 2),
        ([10, 10, 40, 40, 40], 40),
    ],
)
def test_the_period_follows_a_new_rate_and_not_a_stray_step(steps, period):
    clock = FrameClock(None)
    for t in np.cumsum([0, *steps]).tolist():
        list(clock.admit(t, np.zeros((1, 1))))
    assert (clock.period, clock.taken) == (period, len(steps) + 1)


@pytest.mark.parametrize("wild", [3600, 0.2, -3600])
def test_one_wild_stamp_is_dropped_and_counted(wild):
    (t, frames, _), tracker = Camera(200, 0.05).run(100), Tracker(sized(), 0.01)
    t[50] += wild
    rows = tracker.feed_frames(t, frames)
    assert rows["t"].tolist() == list(range(10**7, 10**8, 10**7))
    assert (tracker.processed, tracker.locks) == (99, 1)
    assert tracker.dropped["future" if wild > 0 else "out_of_order"] == 1


def test_frames_after_a_long_pause_are_believed():
    (t, frames, _), tracker = Camera(200, 0.05).run(100), Tracker(sized())
    rows = tracker.feed_frames(t + 60 * (t > 0.05), frames)
    assert (rows["state"] == State.LOCKED).sum() == tracker.processed == 100


@pytest.mark.parametrize("photons", [4, 20])
def test_a_pulse_rate_changes_nothing(photons):
    t, frames, _ = Camera(photons, 0.003, 1, frame_time=1 / 150).run(400)
    plain, told = (Tracker(sized(spot=spot)) for spot in ({}, {"pulse_rate": 1000}))
    assert plain.feed_frames(t, frames).tobytes() == told.feed_frames(t, frames).tobytes()
    assert "spot.pulse_rate is ignored" in told.plan.unmet[0]


def test_a_spot_is_followed_as_it_goes_from_single_photons_to_bright_and_back():
    cameras = Camera(3, 0.002), Camera(5000, 0.002), Camera(0, 0.002), Camera(1, 0.002)
    (t, _, run), films = cameras[0].run(2000), [each.run(2000)[1] for each in cameras]
    parts = films[0][:500], films[1][500:1000], films[2][1000:1100], films[3][1100:]
    rows = (tracker := Tracker(sized())).feed_frames(t, np.concatenate(parts))
    assert run.rms(rows[520:1000]) < 0.05
    assert (rows["state"][1000:1100] != State.LOCKED).all()
    assert run.rms(rows[1500:]) < 0.6
    assert rows["signal_rate"][[450, 950, -1]] == pytest.approx([3e3, 5e6, 1e3], rel=0.2)
    assert tracker.failed_jobs == 0
