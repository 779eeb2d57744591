"""The files that each release wrote are still read as they were meant."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from photonlock.core import Tracker, make_events
from photonlock.service.settings import load_settings
from tests.hardware.formats.reading import opened
from tests.running import read_csv, run

# In standard deviations. A tracker with three quarters of the released one's error would lie about
# this far from it.
FARTHEST = 0.66


def releases_with(name):
    folders = sorted(path.parent for path in Path(__file__).parent.glob(f"*/{name}"))
    assert folders
    return pytest.mark.parametrize("release", folders, ids=lambda folder: folder.name)


@releases_with("loop.plk")
def test_the_recording_holds_the_same_events(release, tmp_path):
    run("convert", release / "loop.plk", tmp_path / "events.npy")
    events = np.load(tmp_path / "events.npy")
    np.testing.assert_array_equal(events, np.load(release / "loop.npy"), strict=True)


def replay(recording):
    return read_csv(run("track", recording, "--every", 0.01).stdout)


def distance(rows, served):
    """RMS per axis, where both have a position."""
    return np.sqrt(np.nanmean([(rows[axis] - served[axis]) ** 2 for axis in "xy"]))


def assert_agrees(rows, served):
    assert rows.dtype.names[: len(served.dtype.names)] == served.dtype.names
    np.testing.assert_array_equal(rows["t"], served["t"])
    assert np.mean(rows["state"] != served["state"]) < 0.02
    assert distance(rows, served) < FARTHEST * np.sqrt(np.nanmean(served["var_x"]))


@releases_with("loop.plk")
def test_the_replay_agrees_with_what_was_served(release, tmp_path):
    served, rows = read_csv((release / "loop.csv").read_text()), replay(release / "loop.plk")
    assert_agrees(rows, served)

    was_locked = served["state"] == "locked"
    (reacquired,) = np.flatnonzero(was_locked[:-1] & ~was_locked[1:]) + 1
    assert list(rows["state"][reacquired - 1 : reacquired + 1]) == ["locked", "searching"]

    # Ignoring the mirror costs less than FARTHEST, so its moves must also be seen to matter.
    unmoved = tmp_path / "unmoved.plk"
    unmoved.write_bytes((release / "loop.plk").read_bytes().replace(b"PLM1", b"PL??"))
    assert distance(rows, served) < 0.9 * distance(replay(unmoved), served)


@releases_with("frames.plk")
def test_the_recording_holds_every_frame(release, caplog):
    times, served = [], read_csv((release / "frames.csv").read_text())
    with opened(release / "frames.plk") as source:
        for batch in source.batches():
            assert not (batch.lost or batch.skipped or len(batch.events))
            times += [batch.frame.t / 1e9] if batch.frame else []
    assert caplog.records == []
    assert len(times) == (release / "frames.plk").read_bytes().count(b"PLF1")
    assert [times[0], times[-1]] == pytest.approx(served["t"][[0, -1]])


@releases_with("frames.plk")
def test_the_replay_of_frames_agrees_with_what_was_served(release):
    assert_agrees(replay(release / "frames.plk"), read_csv((release / "frames.csv").read_text()))


@pytest.mark.parametrize(
    "path",
    sorted(Path(__file__).parent.glob("*/*.toml")),
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_settings_load_with_their_values(path):
    written = tomllib.loads(path.read_text(encoding="utf-8"))
    if picture := written.get("spot", {}).get("shape"):
        written["spot"]["shape"] = str(path.with_name(picture))
    loaded = load_settings(path).model_dump(mode="json")
    for section, values in written.items():
        assert {key: loaded[section][key] for key in values} == values


@releases_with("ring.toml")
def test_the_picture_and_the_vibration_are_put_to_use(release):
    saved, rng = np.load(release / "ring.spot.npy"), np.random.default_rng(0)
    y, x = np.indices(saved.shape) - np.array(saved.shape)[:, None, None] // 2
    drawn = rng.choice(saved.size, 500, p=saved.ravel() / saved.sum())
    tracker = Tracker(load_settings(release / "ring.toml"), None)
    tracker.feed(make_events(np.arange(500) / 1000, 32 + x.flat[drawn], 32 + y.flat[drawn]))
    assert tracker.settings_in_force.motion.lines[0][0] == pytest.approx(31.02)
    # The same share of the light lies within each radius, which a Gaussian's would not.
    assert encircled(tracker.picture) == pytest.approx(encircled(saved), abs=0.03)


def encircled(picture):
    radius = np.hypot(*(np.indices(picture.shape) - np.array(picture.shape)[:, None, None] // 2))
    return [picture[radius <= limit].sum() / picture.sum() for limit in range(1, 12)]
