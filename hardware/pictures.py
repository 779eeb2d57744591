"""A spot's picture as a file."""

from pathlib import Path
from tokenize import TokenError

import numpy as np

from ..core.arrays import Floats
from ..core.errors import PhotonlockError
from ..core.settings import Settings
from .formats.writing import replacing

MAX_PICTURE_SIDE = 2049

# A camera's picture is left with noise about zero once its offset is taken off.
_MOST_NEGATIVE_SHARE = 0.25


def read_picture(name: str, dims: int) -> Floats:
    """Indexed by y, then x. No value is negative."""
    try:
        image = np.lib.format.open_memmap(Path(name), "r")
    except OSError as error:
        raise PhotonlockError(f"cannot read the picture {name}: {error.strerror}") from None
    except (ValueError, SyntaxError, EOFError, TokenError) as error:
        raise PhotonlockError(f"the picture {name} is not a .npy array: {error}") from None
    image = image[None] if image.ndim == 1 == dims else image
    if image.ndim != 2 or image.dtype.kind not in "iuf" or (dims == 1 and len(image) != 1):
        wanted = "a 2-D array" if dims == 2 else "one row"
        raise PhotonlockError(
            f"the picture {name} must be {wanted} of numbers, not {image.dtype} of {image.shape}"
        )
    if max(image.shape) > MAX_PICTURE_SIDE:
        raise PhotonlockError(f"the picture {name} is over {MAX_PICTURE_SIDE:,} pixels across")
    image = np.array(image, np.float64)
    if not np.isfinite(image).all():
        raise PhotonlockError(f"the picture {name} holds NaN or infinity")
    light = image.clip(0)
    if not -image.clip(None, 0).sum() < _MOST_NEGATIVE_SHARE * light.sum():
        raise PhotonlockError(f"the picture {name} shows no spot: it is empty, or largely negative")
    return light


def check_picture_name(path: Path | None) -> None:
    if path and path.suffix.lower() != ".npy":
        raise PhotonlockError(f"cannot save a picture as {path}: name it .npy")


def save_picture(path: Path, image: Floats) -> None:
    with replacing(path) as file:
        np.save(file, image)


def picture_for(settings: Settings) -> Floats:
    return read_picture(settings.spot.shape, settings.detector.dims)
