import numpy as np
import pytest

from photonlock.core import PhotonlockError, Settings
from photonlock.core.model.mask import Mask


def masked(entries):
    return Settings.parse({"detector": {"width": 19, "height": 7, "mask": entries}})


@pytest.mark.parametrize("seed", range(10))
def test_it_covers_what_a_painted_image_does(seed):
    rng, live = np.random.default_rng(seed), np.ones((7, 19), bool)
    rectangles = np.sort(rng.integers(0, (19, 7), (2, 2, 2)), axis=1).reshape(-1, 4).tolist()
    entries = [*rng.integers(0, (19, 7), (20, 2)).tolist(), *rectangles, [0, 0, seed, 6]]
    for entry in entries:
        live[entry[1] : entry[-1] + 1, entry[0] : entry[-2] + 1] = False
    mask, (y, x) = Mask(masked(entries).detector), np.nonzero(live)
    np.testing.assert_array_equal(mask.live_image(), live)
    assert mask.bounds == (x.min(), y.min(), x.max() + 1, y.max() + 1)


@pytest.mark.parametrize("entry", [[-1, 3], [3, -1], [19, 3], [3, 7], [3, 3, 19, 4], [3, 3, 4, 7]])
def test_an_entry_off_any_side_is_refused(entry):
    with pytest.raises(PhotonlockError, match="off the 19×7 detector"):
        masked([[0, 0], entry, [18, 6]])


def test_changing_another_table_does_not_parse_the_mask_again():
    settings = masked([[1, 2]])
    assert settings.updated(spot={"rate": 5}).detector is settings.detector
    assert settings.with_values({"control.slew": 5}).detector is settings.detector
    with pytest.raises(PhotonlockError, match="off the 1×7 detector"):
        settings.with_values({"detector.width": 1})
