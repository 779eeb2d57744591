"""Timepix3 on a synthetic quad: 5 hits to a photon, 20 million hits/s, 0.4 ms of disorder.

A tenth of the photons are in a spot of σ = 2 px. The file is 40 million hits.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from photonlock.hardware.timepix.decoder import HitDecoder
from photonlock.hardware.timepix.layout import Layout
from photonlock.service.cli import app
from tests.hardware.timepix.words import chunk, hit_words

from .measuring import Row, at_most, fastest, peak_megabytes

_HITS = 1_000_000
_TICKS = 2 * _HITS
_READ = """
from pathlib import Path
from photonlock.hardware.formats import open_file
from photonlock.hardware.settings import SourceSettings
for _ in open_file(Path({!r}), SourceSettings()).batches(): pass
"""


def _words(rng: np.random.Generator, began: int, has_spot: bool) -> Any:
    """One chip's, over `_TICKS`."""
    photons = _HITS // 20
    ticks = began + rng.integers(0, _TICKS, (photons, 1)) + rng.integers(0, 8, (photons, 5))
    places = rng.integers(1, 255, (2, photons, 1))
    lit = places[:, : 4 * photons // 10 * has_spot]
    lit[:] = np.rint(rng.normal(100, 2, lit.shape))
    column, row = places + np.array([[[0, 1, -1, 0, 0]], [[0, 0, 0, 1, -1]]])
    arrival = np.argsort(ticks.ravel() + rng.integers(0, 16_000, ticks.size))
    return hit_words(*(field.ravel()[arrival] for field in (ticks, column, row)), 20)


def _write(path: Path, stretches: int) -> None:
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        for stretch in range(stretches):
            words = [_words(rng, stretch * _TICKS, chip == 0) for chip in range(4)]
            for start in range(0, _HITS // 4, 1000):
                for chip in range(4):
                    file.write(chunk(words[chip][start : start + 1000], chip))


def _decode(path: Path) -> None:
    decoder = HitDecoder(Layout(4))
    with path.open("rb") as file:
        while size := file.readinto(decoder.space().data):
            decoder.decode(size)


def _track(path: Path, *flags: str) -> None:
    words = ["track", str(path), "-o", f"{path}.csv", "--every", "0.001", *flags]
    app(words, standalone_mode=False)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        short, long = Path(folder, "short.tpx3"), Path(folder, "long.tpx3")
        _write(short, 4)
        _write(long, 40)
        decoding, once, tenfold, whole = fastest(
            lambda: _decode(long),
            lambda: _track(short),
            lambda: _track(long),
            lambda: _track(long, "--set", "input.thin=false"),
            repeats=4,
        )
        small, large = (peak_megabytes(_READ.format(str(path))) for path in (short, long))
    yield Row("decoding alone", f"{40 * _HITS / decoding / 1e6:.0f} million hits/s")
    for what, seconds, least in (("", tenfold, 0.33), (", with `input.thin = false`", whole, 0)):
        measured = f"{decoding / seconds:.2f} × that ({40 * _HITS / seconds / 1e6:.0f} million)"
        target = f"≥ {least} ×" * bool(least)
        yield Row(f"`track`, told nothing{what}", measured, target, decoding / seconds >= least)
    steady = 0.9 * decoding / (tenfold - once)
    yield Row("the first, once the spot has been learnt", f"{steady:.2f} × decoding")
    yield at_most("ten times the file: time", tenfold / once, 12, "the short one's")
    yield at_most("its memory", large / small, 1.1, "the short one's", f"{large:.0f} MB")
