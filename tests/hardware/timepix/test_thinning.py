"""A busy camera's far hits are sampled, once a tracker says where the spot is."""

from contextlib import closing

import numpy as np
import pytest

from photonlock.hardware.formats import open_file
from photonlock.hardware.settings import SourceSettings
from tests.hardware.timepix.words import chunk, gather, hit_words


def photons(path, ticks_apart, **options):
    """With and without a focus, for photons of three hits."""
    rng, count = np.random.default_rng(0), 300_000
    ticks = np.repeat(np.arange(count) * ticks_apart, 3)
    column, row = np.repeat(rng.integers(1, 255, (2, count)), 3, axis=1)
    words = hit_words(ticks, column + np.tile([-1, 0, 1], count), row, 20)
    path.write_bytes(b"".join(map(chunk, np.array_split(words, 200))))
    for region in (None, (100.0, 100.0, 30.0)):
        with closing(open_file(path, SourceSettings.parse({"input": options}))) as source:
            source.focus(region)
            yield gather(source.batches())[0]


def test_near_photons_are_exact_and_far_ones_keep_their_density(tmp_path):
    whole, thinned = photons(tmp_path / "a.tpx3", 8)
    near = [e[np.maximum(abs(e["x"] - 100), abs(e["y"] - 100)) < 26] for e in (whole, thinned)]
    assert near[0].tobytes() == near[1].tobytes() != whole.tobytes() != thinned.tobytes()
    assert len(thinned) == pytest.approx(len(whole), rel=0.01)
    assert (np.diff(thinned["t"]) >= 0).all()


@pytest.mark.parametrize(("ticks_apart", "options"), [(80, {}), (8, {"thin": False})])
def test_a_quiet_camera_or_a_setting_keeps_every_hit(tmp_path, ticks_apart, options):
    whole, focused = photons(tmp_path / "a.tpx3", ticks_apart, **options)
    assert whole.tobytes() == focused.tobytes()
