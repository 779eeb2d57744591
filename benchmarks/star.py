"""A real recording: the star AR Lac, which Chandra's dither sweeps over 300 px of its HRC-S.

It gives five photons a second, with σ = 8 px. The truth is the spacecraft's attitude solution, good
to 0.4 px. Errors are RMS per axis, once a second.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tests.conftest import RECORDINGS
from tests.running import flags, read_csv, run

from .measuring import Row


def measure() -> Iterator[Row]:
    if not RECORDINGS.is_dir():
        yield Row("no recordings", "set PHOTONLOCK_TEST_DATA")
        return
    truth, fitted = (
        read_csv((RECORDINGS / "ar-lac-truth.csv").read_text()),
        RECORDINGS / "ar-lac.toml",
    )
    columns = flags({"input": {"columns": ["time", "chipx", "chipy"], "where.chip_id": 2}})
    cases = {
        "told the spot and its motion": ["-c", fitted],
        "the same, with `--smooth`": ["-c", fitted, "--smooth"],
        "told that the spot is Gaussian": [*columns, "--set", "spot.shape=gaussian"],
        "told nothing": columns,
    }
    with tempfile.TemporaryDirectory() as folder:
        words = "track", RECORDINGS / "hrcS_evt1_testfile.fits.gz", "-o", Path(folder, "a.csv")
        for what, more in cases.items():
            run(*words, "--every", 1, *more, cwd=folder)
            rows = read_csv(words[-1].read_text())
            is_known = (rows["t"] >= truth["t"][0]) & (rows["t"] <= truth["t"][-1])
            rows = rows[is_known & (rows["state"] != "searching")]
            misses = [rows[axis] - np.interp(rows["t"], truth["t"], truth[axis]) for axis in "xy"]
            yield Row(what, f"{np.sqrt(np.mean(np.square(misses))):.2f} px, over {len(rows):,} s")
