"""What the files that the settings name say of the light.

The mathematics reads no files. Their readers are found as entry points, which the hardware layer
provides.
"""

from importlib.metadata import entry_points
from typing import Any

from .errors import PhotonlockError
from .learning.learner import Learner
from .learning.picture import mixture_of, takes_pictures
from .model.mask import Mask
from .settings import Settings


def use_light_files(settings: Settings, learner: Learner, mask: Mask) -> None:
    spot, tracking = settings.spot, settings.tracker
    needs_bank = {"background.dark": settings.background.dark, "spot.pulse_rate": spot.pulse_rate}
    for name, value in needs_bank.items():
        if value and (tracking.bare or tracking.estimator == "ensemble"):
            raise PhotonlockError(f"{name} works neither with tracker.bare nor with the ensemble")
    if spot.picture is not None:
        if not takes_pictures(tracking):
            raise PhotonlockError(
                'a picture in spot.shape needs tracker.estimator = "best-half" and '
                "tracker.block = 1, without tracker.bare"
            )
        learner.pictures.given = mixture_of(_read("picture", settings), mask.dims)
    if settings.background.dark is not None:
        from .learning.dark import dark_map

        counts, seconds = _read("dark", settings)
        learner.surroundings.use_dark(dark_map(counts, mask.live_pixels().T, seconds))


def _read(kind: str, settings: Settings) -> Any:
    for entry in entry_points(group="photonlock.light_files", name=kind):
        return entry.load()(settings)
    raise PhotonlockError(f"the reader of {kind} files is not installed: install photonlock again")
