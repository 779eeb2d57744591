"""A recording made with the beam off, as each pixel's counts."""

from collections.abc import Iterable
from contextlib import closing
from itertools import chain

import numpy as np

from ..core.arrays import Floats
from ..core.errors import PhotonlockError
from ..core.events import SECOND
from ..core.frames.checks import require_frame
from ..core.frames.photons import photons_in
from ..core.model.mask import pixels_of
from ..core.settings import Settings
from .opening import open_source
from .settings import SourceSettings
from .source import Batch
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
        for batch in (batches := source.batches()):
            if batch.frame:
                return _of_frames(chain([batch], batches), settings)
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


def _of_frames(batches: Iterable[Batch], settings: Settings) -> tuple[Floats, float]:
    counts, times = np.zeros(settings.detector.size[::-1]), []
    for t, pixels in (batch.frame for batch in batches if batch.frame):
        try:
            require_frame(pixels, settings.detector.size)
        except PhotonlockError as error:
            raise PhotonlockError(f"background.dark: {error}") from None
        counts += photons_in(pixels, settings.input)
        times.append(t / SECOND)
    period = settings.input.frame_time or (np.median(np.diff(times)) if len(times) > 1 else 0)
    if not period > 0:
        raise PhotonlockError("background.dark: its frames have no period: set input.frame_time")
    return counts, len(times) * float(period)
