"""A busy camera's far hits are sampled, once a tracker says where the spot is."""

from contextlib import closing

import numpy as np
import pytest

from photonlock.hardware.conditioning.thinning import Thinning
from photonlock.hardware.formats import open_file
from photonlock.hardware.settings import SourceSettings
from photonlock.hardware.timepix.decoder import HitDecoder
from photonlock.hardware.timepix.layout import Layout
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


@pytest.mark.parametrize("chip", range(4))
def test_the_decoder_keeps_every_near_hit_and_marks_its_share_of_the_far_ones(chip):
    rng, count = np.random.default_rng(chip), 4003
    data = chunk(hit_words(np.arange(count), *rng.integers(0, 256, (2, count)), 20), chip)

    def decoded(thinning):
        decoder = HitDecoder(Layout(4, gap=2))
        decoder.thin(thinning)
        decoder.space()[: len(data)] = np.frombuffer(data, np.uint8)
        return decoder.decode(len(data)), decoder.take_thinned()

    (whole, _), (hits, left_out) = decoded(None), decoded(Thinning(250.3, 262.0, 90.0, 0.25))
    is_near = np.maximum(abs(whole["x"] - 250.3), abs(whole["y"] - 262.0)) <= 90
    whole["weight"][~is_near] *= -1
    assert hits.tolist() == whole[is_near | (np.arange(count) % 4 == 0)].tolist()
    assert left_out == count - len(hits)
