"""Images as areaDetector's drivers and plug-ins really make them."""

import zlib

import h5py
import hdf5plugin
import imagecodecs
import numpy as np
import pytest

from photonlock.core import PhotonlockError
from photonlock.hardware.epics.ndarray import pixels_of
from photonlock.hardware.epics.region import FirstRegion
from photonlock.hardware.epics.stamps import Stamps
from tests.oracles.epics_camera import image_of

PIXELS = np.random.default_rng(0).poisson(300, (99, 101)).astype("u2")


def chunk_of(compression):
    """HDF5's filters call the same libraries as the plug-in."""
    with h5py.File("chunk", "w", driver="core", backing_store=False) as file:
        stored = file.create_dataset("a", data=PIXELS, chunks=PIXELS.shape, **compression)
        return stored.id.read_direct_chunk((0, 0))[1]


def compressed(pixels, codec, packed):
    image = image_of(pixels, 1, 1.0)
    image["value"] = "ubyteValue", np.frombuffer(packed, np.uint8)
    image["compressedSize"] = len(packed)
    image["codec"] = {"name": codec, "parameters": {1: 5, 2: 6}[pixels.itemsize]}
    return image


@pytest.mark.parametrize("codec", ["bslz4", "blosc", "zlib", "jpeg"])
def test_each_codec_is_read_and_a_damaged_image_refused(codec):
    pixels = np.full((16, 24), 77, "u1") if codec == "jpeg" else PIXELS
    packed = {
        "bslz4": lambda: chunk_of(hdf5plugin.Bitshuffle())[12:],
        "blosc": lambda: chunk_of(hdf5plugin.Blosc()),
        "zlib": lambda: zlib.compress(pixels),
        "jpeg": lambda: imagecodecs.jpeg8_encode(pixels, 100),
    }[codec]()
    assert np.array_equal(pixels_of(compressed(pixels, codec, packed), pixels.shape), pixels)
    with pytest.raises(PhotonlockError):
        pixels_of(compressed(pixels, codec, packed[:90]), pixels.shape)


@pytest.mark.parametrize(("step", "is_trusted"), [(0.05, True), (0, False), (1.8e6, False)])
def test_a_stamp_that_stands_still_or_counts_ticks_gives_way_to_the_servers(step, is_trusted):
    stamps = Stamps("CAM")
    for number in range(2):
        image = image_of(PIXELS, number, 1000 + number * step)
        image["timeStamp"] = {"secondsPastEpoch": 7, "nanoseconds": number * 50_000_000}
        stamps.check(image, number * 50_000_000)
    assert stamps.time_of(image) == pytest.approx(1000.05e9 if is_trusted else 7.05e9)


@pytest.mark.parametrize("is_reversed", [False, True])
def test_a_region_that_moves_leaves_the_spot_where_it_was(is_reversed):
    sensor, region = np.zeros((40, 60), "u2"), FirstRegion()
    sensor[20, 30] = 9

    def place_from(left, top, binning=1):
        pixels = sensor[top : top + 24, left : left + 32][:, :: -1 if is_reversed else 1]
        image = image_of(pixels.copy(), 1, 1.0)
        across = {"size": 32, "offset": left, "binning": binning, "reverse": is_reversed}
        image["dimension"] = [across, {"size": 24, "offset": top, "binning": 1}]
        return np.argwhere(region.placed(image, pixels) == 9).tolist()

    assert place_from(10, 5) == place_from(17, 2) != [] and "moved" in region.warnings[0]
    assert place_from(10, 5) and not region.warnings
    with pytest.raises(PhotonlockError, match="binning"):
        place_from(10, 5, 2)
