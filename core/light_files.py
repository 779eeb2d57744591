"""What the files that the settings name say of the light.

The mathematics reads no files. Their readers are found as entry points, which the hardware layer
provides.
"""

from importlib.metadata import entry_points
from typing import Any

from .errors import PhotonlockError
from .learning.picture import mixture_of
from .model.mask import Mask
from .settings import Settings
from .state.loop_state import Setup


def with_light_files(settings: Settings) -> Setup:
    picture = dark = None
    if settings.spot.picture is not None:
        picture = mixture_of(_read("picture", settings), settings.detector.dims)
    if settings.background.dark is not None:
        from .learning.dark import dark_map

        counts, seconds = _read("dark", settings)
        dark = dark_map(counts, Mask(settings.detector).live_pixels().T, seconds)
    return Setup(settings, picture, dark)


def _read(kind: str, settings: Settings) -> Any:
    for entry in entry_points(group="photonlock.light_files", name=kind):
        return entry.load()(settings)
    raise PhotonlockError(f"the reader of {kind} files is not installed: install photonlock again")
