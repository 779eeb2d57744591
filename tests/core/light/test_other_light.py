import numpy as np
import pytest

from photonlock.core import PhotonlockError, State, Tracker
from photonlock.core.learning.stripes import map_stripes
from photonlock.core.model.mask import Mask
from photonlock.core.model.noise import NoiseMap
from photonlock.core.settings import Detector
from tests.oracles import light
from tests.oracles.light import PULSED, SHAPED, SIZE_ONLY, STEADY, other_spot, track
from tests.oracles.scenes import Scene, hot_pixel, merged

pytestmark = pytest.mark.slow

SECONDS = 12
INTRUSIONS = light.intrusions(SECONDS)


@pytest.mark.parametrize("name", INTRUSIONS)
def test_the_lock_stays_on_the_spot_or_says_that_it_is_not(name):
    other, lit = INTRUSIONS[name]
    outcomes = []
    # When the background rises, the lock ends at a time that varies widely from seed to seed.
    for seed in range(15 if "rises" in name else 5):
        run = STEADY.run(SECONDS, seed, lit)
        outcomes.append(light.honesty(run, track(merged(run.events, other(seed)))[1], lit))
    wrong, right = np.median(outcomes, axis=0)
    assert wrong < 0.02
    assert right > 0.85


@pytest.mark.parametrize("seed", range(3))
def test_of_a_source_and_a_brighter_glow_elsewhere_the_source_is_followed(seed):
    run = Scene(1, 150, 2000, 0.3, tau=2, whole_pixels=True).run(SECONDS, seed)
    glow = other_spot((14, 45), 2500, 0, SECONDS, seed, sigma=8)
    rows = track(merged(run.events, glow))[1]
    assert run.rms(rows[len(rows) // 2 :]) < 0.3


@pytest.mark.statistical
@pytest.mark.parametrize("gap", [(10, 0), (-7, 7), (0, 12)])
def test_of_two_near_spots_the_brighter_is_followed(gap):
    chosen = []
    for seed in range(12):
        spots = other_spot((30, 28), 1000, 0, 2, seed), light.flat(2000, 0, 2, seed)
        last = track(merged(*spots, other_spot(np.add(gap, (30, 28)), 600, 0, 2, seed + 50)))[1][-1]
        chosen.append(np.hypot(last["x"] - 30, last["y"] - 28) < 1)
    assert sum(chosen) >= 11


def clutter(seconds, seed):
    """A blob of warm pixels by the spot, and one far off that outshines it."""
    near = other_spot((36, 33), 1500, 0, seconds, seed, sigma=1.5)
    return merged(near, other_spot((10, 10), 3000, 0, seconds, seed + 100, sigma=1.5))


def test_a_dark_recording_gives_each_pixels_background(tmp_path):
    np.save(dark := tmp_path / "dark.npy", merged(clutter(30, 50), light.flat(2000, 0, 30, 50)))
    run = STEADY.run(SECONDS, lit=lambda t: t < 9)
    settings = {"detector": SIZE_ONLY, "background": {"dark": str(dark)}}
    rows = track(merged(run.events, clutter(SECONDS, 0)), settings)[1]
    wrong, right = light.honesty(run, rows, lambda t: t < 9)
    assert wrong < 0.02
    assert right > 0.95
    assert run.rms(rows[1000:4400]) < 1.5 * STEADY.told_error(run, rows["t"][1000:4400])


def test_a_bad_dark_recording_is_refused(tmp_path):
    def refusal(**detector):
        with pytest.raises(PhotonlockError) as error:
            Tracker({"detector": SIZE_ONLY | detector, "background": {"dark": str(dark)}})
        return str(error.value)

    dark = tmp_path / "dark.npy"
    assert "no file" in refusal()
    np.save(dark, light.flat(10, 0, 1, 0))
    assert "at least 100 events" in refusal()
    np.save(dark, light.flat(1000, 0, 1, 0))
    assert "off the 32×64 detector" in refusal(width=32)


@pytest.mark.parametrize(("sigma", "diffusion"), [(0.2, 0.1), (0.3, 0), (0.3, 6)])
def test_a_spot_too_narrow_to_find_gets_advice_that_works(sigma, diffusion):
    raw = Scene(sigma, 1000, 1000, diffusion, tau=1).run(6).events
    events = light.on_pixels(raw["t"] * 1e-9, raw["x"] + 0.9, raw["y"] + 0.8)
    assert any("detector.find_hot_pixels = false" in text for text in track(events)[0].warnings)
    rows = track(events, {"detector": SIZE_ONLY | {"find_hot_pixels": False}})[1]
    assert np.mean(rows["state"] == State.LOCKED) > 0.95


def test_hot_pixels_are_not_taken_for_such_a_spot():
    hot = [hot_pixel(at, 500, 20, seed=at) for at in [(0, 0), (20, 20), (21, 20), (40, 63)]]
    assert track(merged(light.flat(5000, 0, 20, 0), *hot))[0].warnings == []


@pytest.mark.parametrize("beam", [SHAPED["lopsided"], PULSED["10 kHz, 1% duty"]])
def test_batching_changes_nothing(beam):
    others = other_spot((42, 38), 700, 2, 6, 0), light.noisy_line(0, 25, 2000, 3, 6, 0)
    events = merged(beam.run(6).events, *others)
    tracker = Tracker(beam.settings(), light.EVERY)
    cuts = np.sort(np.random.default_rng(0).integers(0, len(events), 3000))
    pieces = [*map(tracker.feed, np.split(events, cuts)), tracker.finish()]
    assert np.concatenate(pieces).tobytes() == track(events, beam.settings())[1].tobytes()


def test_the_lines_through_a_still_spot_are_not_noisy():
    scene, detector = Scene(2, 1000, 1000, 0.3, whole_pixels=True), Detector(width=64, height=64)
    noise, mask = NoiseMap((64, 64)), Mask(detector)
    for events in np.array_split(scene.run(2000).events, 1000):
        map_stripes(events, mask, noise)
    assert not noise.stripes.any()
