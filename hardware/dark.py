"""A recording made with the beam off, as each pixel's counts."""

from contextlib import closing

import numpy as np

from ..core.arrays import Floats
from ..core.errors import PhotonlockError
from ..core.events import SECOND
from ..core.model.mask import pixels_of
from ..core.settings import Settings
from .opening import open_source
from .settings import SourceSettings
from .wire.recording import follows_gap

MAX_DARK_PIXELS = 4096**2

_FEWEST_DARK_EVENTS = 100


def dark_for(settings: Settings) -> tuple[Floats, float]:
    """Each pixel's counts, indexed by y and then x, and their seconds."""
    name, (width, height) = settings.background.dark, settings.detector.size
    if width * height > MAX_DARK_PIXELS:
        raise PhotonlockError("background.dark is for detectors of up to 4,096² pixels")
    if name is None or not name.is_file():
        raise PhotonlockError(f"background.dark: there is no file {name}")
    source_settings = SourceSettings.parse(
        settings.model_dump(include={"detector", "input"}, exclude_unset=True)
    )
    counts, elapsed, newest, off = np.zeros(width * height), 0, None, 0
    with closing(open_source(str(name.resolve()), source_settings)) as source:
        for batch in source.batches():
            events = batch.events
            is_on = (np.abs(events["x"] + 0.5 - width / 2) <= width / 2) & (
                np.abs(events["y"] + 0.5 - height / 2) <= height / 2
            )
            events, off = events[is_on], off + int((~is_on).sum())
            if len(events):
                x, y = pixels_of(events)
                np.add.at(counts, np.minimum(y, height - 1) * width + np.minimum(x, width - 1), 1)
                first, last = int(events["t"].min()), int(events["t"].max())
                # Time in which events were lost, or before a restart of the clock, is left out.
                is_joined = newest is not None and not follows_gap(batch) and last >= newest
                elapsed, newest = elapsed + last - (newest if newest and is_joined else first), last
    if off > counts.sum() / 10:
        raise PhotonlockError(
            f"background.dark: {off:,} events of {name} are off the {width}×{height} detector"
        )
    if counts.sum() < _FEWEST_DARK_EVENTS or elapsed <= 0:
        raise PhotonlockError(
            f"background.dark: {name} must span at least {_FEWEST_DARK_EVENTS} events"
        )
    return counts.reshape(height, width), elapsed / SECOND
