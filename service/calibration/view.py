"""One beam as calibration sees it: its spot, its room to move, and its photons in a round."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, Protocol, cast

import numpy as np

from ...core.arrays import Floats
from ...core.errors import PhotonlockError
from ...core.estimates import State
from ...core.events import SECOND, Events
from ...core.model.scene import PIXEL_VARIANCE
from ...core.settings import Settings
from ...core.tracker import Tracker
from .step_response import Spot
from .steps import Steps

_SEARCH_SECONDS = 10.0
_SAMPLE_EVERY = 0.05
_STEP_IN_SIGMAS = 2.0
# In a large frame: how far about the spot photons are drawn from.
_WINDOW_IN_SIGMAS, _LEAST_WINDOW = 12.0, 32.0
_MOST_PHOTONS = 4000
_LATEST_BATCH = 2.0


class Rig(Protocol):
    """A mirror and the detector behind it.

    One that passes on only every n-th event gives n as `stride`. One that may have frames gives
    their `frame_period`, and has `take_large_frames()` and `look_within(window)`.
    """

    def move(self, u: float, v: float) -> int:
        """Send a command, and return when that was, in nanoseconds on the detector's clock."""
        ...

    def watch(self, seconds: float) -> Events:
        """Let this long pass, and return the events that came."""
        ...

    def pause(self, seconds: float) -> None:
        """Let this long pass. It must work even when the detector has failed."""
        ...


class View:
    def __init__(self, rig: Rig, settings: Settings, name: str | None = None) -> None:
        """Finds the spot. On a bench, messages give the beam's `name`."""
        self.rig, self.prefix = rig, f"beam {name}: " if name else ""
        self.dims = settings.detector.dims
        self.size = np.array(settings.detector.size[: self.dims], np.float64)
        # The steps are fitted to one spot, which in a field is its first source.
        self._settings = settings.updated(spot={"field": False})
        self._narrowed_to: Spot | None = None
        self._narrow_the_frames()
        self.spot = self._find_spot(1.0, "found no spot to calibrate with")
        self._parts: list[Events] = []
        self._sent: list[int] = []

    def move(self, position: Floats) -> None:
        self._sent.append(self.rig.move(*position.tolist()))

    def watch(self, seconds: float) -> None:
        self._parts.append(self.rig.watch(seconds))

    def begin_round(self) -> None:
        self._parts, self._sent = [], []

    def end_round(self, commands: Floats, dwell: float, settling: float) -> tuple[Steps, Spot]:
        """Its photons, thinned to as many as a fit can use, and the spot as they show it."""
        parts, sent, spot = self._parts, self._sent, self.spot
        parts += list(self._catch_up(parts, sent[-1] + round((dwell / 2 + settling) * SECOND)))
        events = self._usable(np.concatenate(parts))
        times = (events["t"] - sent[0]) / SECOND
        span = (sent[-1] - sent[0]) / SECOND + 2 * dwell + settling
        if np.any(np.diff(sent) < -SECOND // 20) or span > 3600:
            raise PhotonlockError(f"{self.prefix}the detector's clock jumped during calibration")
        kept = np.flatnonzero((times >= 0) & (times < span))
        if len(kept) < 50:
            raise PhotonlockError(f"{self.prefix}the light went out during calibration")
        stride = math.ceil(spot.rate * span / _MOST_PHOTONS)
        kept = kept[np.argsort(times[kept], kind="stable")][::stride]
        steps = Steps(
            times[kept],
            np.column_stack([events["x"], events["y"]])[kept, : self.dims].astype(np.float64),
            np.maximum.accumulate(np.array(sent) - sent[0]) / SECOND,
            commands,
            getattr(self.rig, "frame_period", 0.0),
        )
        return steps, Spot(spot.place, spot.sigma, spot.rate / stride)

    def find_again(self) -> None:
        self.rig.watch(_SAMPLE_EVERY)
        place = self._find_spot(_SAMPLE_EVERY, "lost the spot during calibration").place
        self.spot = Spot(place, self.spot.sigma, self.spot.rate)
        if self._narrowed_to:
            self._look_about(self.spot)

    def _narrow_the_frames(self) -> None:
        """Large ones are not drawn from until it is known where to look."""
        spot = self._spot_in_large_frames(self._settings, _SEARCH_SECONDS)
        if spot is None:
            return
        margin = math.ceil(self._reach(spot))
        is_inside = np.all((margin < spot.place) & (spot.place < self.size - margin))
        # Among many sources that move alike, one that is far from the edges does best.
        if not (is_inside or self._settings.detector.region or self.size.min() < 5 * margin):
            inside = 2 * margin, 2 * margin, *(self.size.astype(int) - 2 * margin).tolist()
            settings = self._settings.updated(detector={"region": inside}, tracker={"start": None})
            spot = self._spot_in_large_frames(settings, _SEARCH_SECONDS / 5) or spot
        self._look_about(spot)

    def _spot_in_large_frames(self, settings: Settings, seconds: float) -> Spot | None:
        take_frames, tracker = getattr(self.rig, "take_large_frames", None), None
        for _ in range(round(seconds / _SAMPLE_EVERY) if take_frames else 0):
            if len(self.rig.watch(_SAMPLE_EVERY)) or not take_frames:
                break
            for frame in take_frames():
                (tracker := tracker or Tracker(settings, every=None)).take_frame(*frame)
            if tracker and tracker.locks and (row := tracker.estimate())["state"] == State.LOCKED:
                return Spot(
                    np.array([row["x"], row["y"]]),
                    np.sqrt(tracker.mixture.covariance.diagonal()),
                    0.0,
                )
        return None

    def _reach(self, spot: Spot) -> float:
        return max(_WINDOW_IN_SIGMAS * spot.sigma.max(), _LEAST_WINDOW)

    def _look_about(self, spot: Spot) -> None:
        cast(Any, self.rig).look_within(self._box(spot, self._reach(spot)))
        self._narrowed_to = spot

    def _box(self, spot: Spot, reach: float) -> tuple[int, ...]:
        corners = np.clip([spot.place - reach, spot.place + reach], 0, self.size - 1)
        return tuple(corners.astype(int).ravel().tolist())

    def _catch_up(self, parts: list[Events], until: int) -> Iterator[Events]:
        """The batches that are still on their way with events from before `until`."""
        part = next((part for part in reversed(parts) if len(part)), parts[-1])
        for _ in range(round(_LATEST_BATCH / _SAMPLE_EVERY)):
            if len(part) and part["t"][-1] >= until:
                return
            yield (part := self.rig.watch(_SAMPLE_EVERY))

    def _find_spot(self, seconds: float, failure: str) -> Spot:
        """In a large frame it keeps to one source, though others may be as bright."""
        if last := self._narrowed_to:
            near = {"region": self._box(last, self._reach(last) / 2)}
            with contextlib.suppress(PhotonlockError):
                return self._search(self._settings.updated(detector=near), seconds, failure)
        return self._search(self._settings, seconds, failure)

    def _search(self, settings: Settings, seconds: float, failure: str) -> Spot:
        tracker, stride, locked_for = Tracker(settings, every=None), 1, 0.0
        for _ in range(round(_SEARCH_SECONDS / _SAMPLE_EVERY)):
            events = self.rig.watch(_SAMPLE_EVERY)
            if (its_stride := getattr(self.rig, "stride", 1)) != stride:
                stride, locked_for = its_stride, 0.0
                tracker = Tracker(_thinned(settings, stride), every=None)
            tracker.feed(events)
            row = tracker.estimate()
            locked_for += _SAMPLE_EVERY * (row is not None and row["state"] == State.LOCKED)
            if row is None or locked_for < seconds:
                continue
            if tracker.locks and row["signal_rate"] > 0:
                mask = (*self._settings.detector.mask, *tracker.hot_pixels)
                self._settings = self._settings.updated(
                    detector={"mask": mask}, tracker={"start": None, "bare": False}
                )
                # The fit does not follow a vibration, and sees a wider spot for it.
                shaking = sum(np.square(line.rms) for line in tracker.lines)
                sigma = np.sqrt(tracker.mixture.covariance.diagonal() + PIXEL_VARIANCE + shaking)
                place = np.array([row["x"], row["y"]])
                return Spot(place[: self.dims], sigma[: self.dims], float(row["signal_rate"]))
        raise PhotonlockError(f"{self.prefix}{failure}: none in {tracker.processed:,} events")

    def wanted_shift(self, overshoot: float) -> float:
        """How far each axis may move the spot, so that both together leave it on the detector."""
        place, sigma = self.spot.place, self.spot.sigma
        corners = self._settings.detector.region or (
            0,
            0,
            *np.subtract(self._settings.detector.size, 1),
        )
        least, most = np.reshape(corners, (2, 2))[:, : self.dims]
        room = np.min(np.minimum(place - least, most - place) + 0.5 - sigma / 2) / self.dims
        if room < sigma.min() / 2:
            where = ", ".join(f"{at:.1f}" for at in place)
            raise PhotonlockError(
                f"{self.prefix}the spot, at ({where}), is too near the detector's edge to "
                "calibrate: bring it inwards, by hand or with control.initial"
            )
        return float(min(max(_STEP_IN_SIGMAS * sigma.max(), 2.0), room / overshoot))

    def _usable(self, events: Events) -> Events:
        (width, height), x, y = self._settings.detector.size, events["x"], events["y"]
        kept = (x >= -0.5) & (x <= width - 0.5) & (y >= -0.5) & (y <= height - 0.5)
        for entry in self._settings.detector.holes:
            across = (x >= entry[0] - 0.5) & (x < entry[-2] + 0.5)
            kept &= ~(across & (y >= entry[1] - 0.5) & (y < entry[-1] + 0.5))
        return events[kept]


def _thinned(settings: Settings, stride: int) -> Settings:
    """Any rates that were given, as they are when one event in `stride` is kept."""
    changes = {
        name: {"rate": section.rate / stride}
        for name, section in (("spot", settings.spot), ("background", settings.background))
        if section.rate
    }
    darks = [rate / stride for rate in settings.detector.dark_rates]
    return settings.updated(**changes, detector={"dark_rates": darks} if darks else {})
