"""Saving one image, indexed by y and then x, with NaN where nothing was seen."""

import io
from pathlib import Path

import numpy as np

from ..core.arrays import Floats
from .extras import import_extra
from .formats.writing import replacing

_TIFF = "tifffile", "tiff"
_LIBRARIES = {
    ".fits": ("astropy.io.fits", "fits"),
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".png": ("PIL.Image", "png"),
}
IMAGE_SUFFIXES = tuple(_LIBRARIES)


def check_image_name(path: Path) -> None:
    import_extra(*_LIBRARIES[path.suffix.lower()])


def save_image(path: Path, image: Floats) -> None:
    """FITS and TIFF keep the values. A PNG spreads them over 16 bits, from least to greatest."""
    suffix, values = path.suffix.lower(), image.astype(np.float32)
    library = import_extra(*_LIBRARIES[suffix])
    with replacing(path) as file:
        if suffix == ".fits":
            # Astropy does not know the mode in which that file is open.
            library.PrimaryHDU(values).writeto(whole := io.BytesIO())
            file.write(whole.getbuffer())
        elif suffix == ".png":
            values = np.nan_to_num(values - np.nanmin(values))
            shades = np.rint(values * (65_535 / (values.max() or 1))).astype(np.uint16)
            library.fromarray(shades).save(file, "PNG")
        else:
            library.imwrite(file, values)
