"""`track --steadied`: a recording with the motion taken out, as events or as one sharp image."""

import math
from bisect import bisect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.errors import PhotonlockError
from ...core.estimates import Estimates
from ...core.events import SECOND, Events
from ...core.field.steadied import Pose, Steadied
from ...core.frames.sums import image_of
from ...core.model.mask import Mask
from ...core.settings import Settings
from ...hardware.formats.writing import EVENT_SUFFIXES, event_writer
from ...hardware.images import IMAGE_SUFFIXES, check_image_name, save_image
from ...hardware.source import Batch

MOST_PIXELS = 2**26

_ROW = np.dtype([("t", "<i8"), ("x", "<f8"), ("y", "<f8"), ("angle", "<f8")])
_ROWS_PER_EXPOSURE = 2**14


def check_name(path: Path, has_frames: bool, size: tuple[int, int]) -> None:
    """Refuse, before the tracking, what could not be written after it."""
    suffix, images = path.suffix.lower(), ", ".join(IMAGE_SUFFIXES)
    if suffix in IMAGE_SUFFIXES:
        check_image_name(path)
        if math.prod(size) > MOST_PIXELS:
            raise PhotonlockError(f"a steadied image has at most {MOST_PIXELS:,} pixels")
    elif has_frames:
        raise PhotonlockError(f"frames are steadied into one image, so {path} must end in {images}")
    elif suffix not in EVENT_SUFFIXES:
        events = ", ".join(EVENT_SUFFIXES)
        raise PhotonlockError(f"{path} must end in {events} for events, or {images} for an image")
    if not path.parent.is_dir():
        raise PhotonlockError(f"cannot write {path}: there is no folder {path.parent}")


class Trail:
    """The tracker's rows, kept in a file so that memory does not grow with the recording."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._newest = file, -math.inf
        self.first: Pose | None = None
        """Where the spot was when it was first seen. Steadying keeps it there."""

    def write(self, rows: Estimates) -> None:
        if rows["t"][0] < self._newest or np.any(np.diff(rows["t"]) < 0):
            raise PhotonlockError("--steadied needs one stretch of time, but the clock restarts")
        kept, self._newest = np.zeros(len(rows), _ROW), int(rows["t"][-1])
        for name in set(_ROW.names or ()) & set(rows.dtype.names or ()):
            kept[name] = rows[name]
        if self.first is None and len(seen := kept[~np.isnan(kept["x"])]):
            self.first = Pose(*seen[0].item()[1:])
        self._file.write(kept.tobytes())

    def finish(self) -> None:
        self._file.flush()
        self.rows = np.memmap(self._file, _ROW, "r")

    def at(self, times: Ints) -> Pose:
        """NaN where there was no lock."""
        known, origin = self.rows["t"], int(times[0])
        # NumPy's own search would copy the whole column.
        rows = self.rows[max(bisect(known, times.min()) - 1, 0) : bisect(known, times.max()) + 1]
        return Pose(
            *(np.interp(times - origin, rows["t"] - origin, rows[name]) for name in Pose._fields)
        )


class Steadier:
    """A second pass over the recording. It counts what it writes, and what had no lock."""

    def __init__(self, trail: Trail, settings: Settings, hot_pixels: list[tuple[int, int]]) -> None:
        if trail.first is None:
            raise PhotonlockError("found no spot, so there is no motion to take out")
        trail.finish()
        self.written = self.unlocked = 0
        self._trail, self._first, self._size = trail, trail.first, settings.detector.size
        self._mask = Mask(settings.detector)
        self._mask.add_hot(hot_pixels)

    def write(self, batches: Iterable[Batch], path: Path) -> None:
        with (self._image if path.suffix.lower() in IMAGE_SUFFIXES else self._events)(path) as take:
            for batch in batches:
                take(batch)

    @contextmanager
    def _events(self, path: Path) -> Iterator[Any]:
        def take(batch: Batch) -> None:
            events, poses = self._locked(batch.events)
            places = self._first.on_detector(*poses.in_field(events["x"], events["y"]))
            events["x"], events["y"] = places
            writer.write(events)

        with event_writer(path) as writer:
            yield take

    @contextmanager
    def _image(self, path: Path) -> Iterator[Any]:
        """Each pixel is what it would have held, had it been in view all the time."""
        image, live, frames = Steadied(self._first, self._size), self._mask.live_image(), []

        def take(batch: Batch) -> None:
            events, poses = self._locked(batch.events)
            image.add_events(events["x"], events["y"], poses)
            if batch.frame:
                pose, frames[:] = self._trail.at(np.array([batch.frame.t])), [True]
                if self._count(~np.isnan(pose.x)).all():
                    pixels = np.where(live, image_of(batch.frame.pixels), np.float32(np.nan))
                    image.add_frame(pixels, Pose(*np.concatenate(pose)))

        yield take
        seconds = 1.0 if frames else self._expose(image, live)
        save_image(path, image.mean * seconds)

    def _expose(self, image: Steadied, live: Flags) -> float:
        total, rows = 0.0, self._trail.rows
        for first in range(0, len(rows), _ROWS_PER_EXPOSURE):
            part = rows[first : first + _ROWS_PER_EXPOSURE + 1]
            is_locked = ~np.isnan(part["x"])
            seconds = float(np.diff(part["t"]) @ (is_locked[1:] & is_locked[:-1])) / SECOND
            if seconds:
                poses: list[Floats] = [part[name][is_locked] for name in Pose._fields]
                image.add_exposure(live, Pose(*poses), seconds)
            total += seconds
        return total

    def _locked(self, events: Events) -> tuple[Events, Pose]:
        """Those on live pixels that came while there was a lock, and the pose at each."""
        x, y, (width, height) = events["x"], events["y"], self._size
        events = events[(np.minimum(x, y) >= -0.5) & (x <= width - 0.5) & (y <= height - 0.5)]
        events = events[self._mask.passes(events)]
        poses = np.array(self._trail.at(events["t"])) if len(events) else np.zeros((3, 0))
        is_locked = self._count(~np.isnan(poses[0]))
        return events[is_locked], Pose(*poses[:, is_locked])

    def _count(self, is_locked: Flags) -> Flags:
        self.written += int(is_locked.sum())
        self.unlocked += int((~is_locked).sum())
        return is_locked
