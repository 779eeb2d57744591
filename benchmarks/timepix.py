"""Timepix3 on a synthetic quad: 5 hits to a photon, 20 million hits/s, 0.4 ms of disorder."""

import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from photonlock.hardware.formats import open_file
from photonlock.hardware.settings import SourceSettings
from photonlock.hardware.timepix.decoder import HitDecoder
from photonlock.hardware.timepix.layout import Layout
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


def _write(path: Path, stretches: int) -> None:
    rng, chips = np.random.default_rng(0), []
    for _ in range(4):
        photons = _HITS // 20
        ticks = rng.integers(0, _TICKS, (photons, 1)) + rng.integers(0, 8, (photons, 5))
        column = rng.integers(1, 255, (photons, 1)) + np.array([0, 1, -1, 0, 0])
        row = rng.integers(1, 255, (photons, 1)) + np.array([0, 0, 0, 1, -1])
        arrival = np.argsort(ticks.ravel() + rng.integers(0, 16_000, ticks.size))
        chips.append([field.ravel()[arrival] for field in (ticks, column, row)])
    with path.open("wb") as file:
        for stretch in range(stretches):
            words = [hit_words(t + stretch * _TICKS, x, y, 20) for t, x, y in chips]
            for start in range(0, _HITS // 4, 1000):
                for chip in range(4):
                    file.write(chunk(words[chip][start : start + 1000], chip))


def _decode(path: Path) -> None:
    decoder = HitDecoder(Layout(4))
    with path.open("rb") as file:
        while size := file.readinto(decoder.space().data):
            decoder.decode(size)


def _read(path: Path) -> None:
    with closing(open_file(path, SourceSettings())) as source:
        for batch in source.batches():
            assert not batch.skipped


def _rate(what: str, seconds: float, target: int) -> Row:
    rate = 10 * _HITS / seconds / 1e6
    return Row(what, f"{rate:.1f} million hits/s", f"≥ {target}", rate >= target)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        short, long = Path(folder, "short.tpx3"), Path(folder, "long.tpx3")
        _write(short, 1)
        _write(long, 10)
        decoding, once, tenfold = fastest(
            lambda: _decode(long), lambda: _read(short), lambda: _read(long), repeats=15
        )
        small, large = (peak_megabytes(_READ.format(str(path))) for path in (short, long))
    yield _rate("Timepix3 decoding", decoding, 80)
    yield _rate("Timepix3 decoding, reordering and clustering", tenfold, 15)
    yield at_most("ten times the `.tpx3` file: time", tenfold / once, 12, "the short one")
    yield at_most(
        "ten times the `.tpx3` file: memory", large / small, 1.1, "the short one", f"{large:.0f} MB"
    )
