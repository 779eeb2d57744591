"""The files that each release wrote are still read as they were meant."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from photonlock.service.settings import load_settings
from tests.running import read_csv, run

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/loop.plk"))

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def test_the_recording_holds_the_same_events(release, tmp_path):
    run("convert", release / "loop.plk", tmp_path / "events.npy")
    events = np.load(tmp_path / "events.npy")
    np.testing.assert_array_equal(events, np.load(release / "loop.npy"), strict=True)


def replay(recording):
    return read_csv(run("track", recording, "--every", 0.01).stdout)


def distance(rows, served):
    """RMS per axis, where both have a position."""
    return np.sqrt(np.nanmean([(rows[axis] - served[axis]) ** 2 for axis in "xy"]))


def test_the_replay_agrees_with_what_was_served(release, tmp_path):
    served, rows = read_csv((release / "loop.csv").read_text()), replay(release / "loop.plk")
    assert rows.dtype.names[: len(served.dtype.names)] == served.dtype.names
    np.testing.assert_array_equal(rows["t"], served["t"])
    assert np.mean(rows["state"] != served["state"]) < 0.02

    was_locked = served["state"] == "locked"
    (reacquired,) = np.flatnonzero(was_locked[:-1] & ~was_locked[1:]) + 1
    assert list(rows["state"][reacquired - 1 : reacquired + 1]) == ["locked", "searching"]

    # A tracker with three quarters of the released one's error would lie about this far from it.
    assert distance(rows, served) < 0.66 * np.sqrt(np.nanmean(served["var_x"]))
    # Ignoring the mirror costs less than that, so its moves must also be seen to matter.
    unmoved = tmp_path / "unmoved.plk"
    unmoved.write_bytes((release / "loop.plk").read_bytes().replace(b"PLM1", b"PL??"))
    assert distance(rows, served) < 0.9 * distance(replay(unmoved), served)


@pytest.mark.parametrize("name", ["inspected.toml", "calibrated.toml"])
def test_settings_load_with_their_values(release, name):
    written = tomllib.loads((release / name).read_text(encoding="utf-8"))
    loaded = load_settings(release / name).model_dump(mode="json")
    for section, values in written.items():
        assert {key: loaded[section][key] for key in values} == values
