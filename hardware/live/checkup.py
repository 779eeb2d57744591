"""Watches a live source for the mistakes that leave a user seeing nothing, and says so once."""

import logging
import time
from collections import Counter, deque
from collections.abc import Iterator

import numpy as np

from ...core.errors import PhotonlockError
from ...core.events import EVENT, SECOND, Events
from ...core.frames.checks import require_frame
from ..source import NO_EVENTS, Batch, Source, SourceWrapper
from . import mistakes
from .mistakes import Mistake

SILENT_SECONDS = 5.0

_WINDOW_SECONDS = 0.5
_FEWEST_EVENTS, _EVENTS_PER_BATCH, _MOST_EVENTS = 8, 64, 256
# Sampling delays the next datagram, so most of a stream of small ones is left alone.
_MOST_DELIVERIES = 32
_WINDOWS_OF_PACE = 3

log = logging.getLogger("photonlock")


class CheckedSource(SourceWrapper):
    """`warnings` holds the one mistake that comes first, for as long as it is being made."""

    def __init__(self, source: Source, name: str, size: tuple[int, int] | None) -> None:
        super().__init__(source)
        self._name, self._size = name, size
        self._mistake: Mistake | None = None
        self._has_frames: bool | None = None
        self._told: set[str] = set()
        self._paces: deque[tuple[float, int]] = deque(maxlen=_WINDOWS_OF_PACE + 1)
        self._begin_window()

    @property
    def warnings(self) -> list[str]:
        mistake = self._mistake
        return ([mistake.advice] if mistake else []) + getattr(self._source, "warnings", [])

    @property
    def checked(self) -> Source:
        """Once it has yielded events, its batches of events are passed on as they are."""
        return self._source

    def batches(self) -> Iterator[Batch]:
        began, has_spoken = time.monotonic(), False
        for batch in self._source.batches():
            if batch.frame or self._has_frames is not False:
                batch = self._unless_unusable(batch)
            # The tracker comes first. Its events stay valid until the next batch is asked for.
            yield batch
            now = time.monotonic()
            if batch.skipped:
                self._skipped.update(batch.skipped)
            if len(batch.events):
                self._deliveries += 1
                if self._deliveries <= _MOST_DELIVERIES and self._sampled < _MOST_EVENTS:
                    self._take_sample(batch.events, now)
            if not has_spoken:
                has_spoken = bool(self._deliveries or self._skipped or batch.frame or batch.lost)
                has_spoken |= batch.mark is not None
                if (has_spoken and not self._refusal) or now - began > SILENT_SECONDS:
                    self._report(None if has_spoken else mistakes.silence(self._name))
            if now > self._window_ends and (self._sampled >= _FEWEST_EVENTS or self._skipped):
                self._report(self._diagnose())
                self._begin_window()

    def _unless_unusable(self, batch: Batch) -> Batch:
        """A frame that cannot be tracked is counted and explained, and the next may do."""
        try:
            if batch.skipped and (refusal := getattr(self._source, "refusal", None)):
                raise refusal.with_traceback(None)
            if not (batch.frame or len(batch.events)):
                return batch
            if batch.frame:
                require_frame(batch.frame.pixels, self._size)
            if self._has_frames is (batch.frame is None):
                raise PhotonlockError("both events and frames have come: send only one kind")
        except PhotonlockError as error:
            self._refusal = Mistake(f"frame: {str(error)[:30]}", str(error))
            self._report(self._refusal)
            count = len(batch.events) + bool(batch.frame)
            skipped = Counter(batch.skipped) + Counter(malformed=count)
            return Batch(NO_EVENTS, batch.lost, skipped)
        self._has_frames = batch.frame is not None
        if batch.frame and (now := time.monotonic()) > self._window_ends:
            self._paces.append((now, batch.frame.t))
            self._report(self._refusal or self._check_pace())
            self._begin_window()
        return batch

    def _begin_window(self) -> None:
        self._refusal: Mistake | None = None
        self._window_ends = time.monotonic() + _WINDOW_SECONDS
        self._skipped: Counter[str] = Counter()
        self._sample = bytearray()
        self._sampled = self._deliveries = 0

    def _take_sample(self, events: Events, now: float) -> None:
        if getattr(events, "dtype", None) != EVENT or events.ndim != 1:
            return  # a plug-in's fault, which its reader will name
        if not self._sampled:
            self._paces.append((now, int(events[-1]["t"])))
        picked = events[:: -(-len(events) // _EVENTS_PER_BATCH)]
        self._sample += picked.tobytes()
        self._sampled += len(picked)

    def _diagnose(self) -> Mistake | None:
        if self._refusal:
            return self._refusal
        events = np.frombuffer(self._sample, EVENT)
        rejected = getattr(self._source, "rejected", None)
        if self._skipped["forbidden"] and not self._deliveries:
            return mistakes.forbidden_sender()
        is_malformed = rejected is not None and 2 * self._skipped["malformed"] > self._deliveries
        mistake = mistakes.in_packets(*rejected) if is_malformed and rejected else None
        if self._sampled < _FEWEST_EVENTS:
            return mistake
        if rejected is not None:
            mistake = mistakes.in_layout(events) or mistake or mistakes.in_content(events)
        return mistake or mistakes.in_places(events, self._size) or self._check_pace()

    def _check_pace(self) -> Mistake | None:
        if len(self._paces) <= _WINDOWS_OF_PACE:
            return None
        hosts, stamps = zip(*self._paces, strict=True)
        ticks = np.diff([float(stamp - stamps[0]) for stamp in stamps])
        judge = mistakes.in_frame_pace if self._has_frames else mistakes.in_pace
        return judge(ticks / SECOND, np.diff(hosts))

    def _report(self, mistake: Mistake | None) -> None:
        if mistake is None or self._mistake is None or mistake.kind != self._mistake.kind:
            self._mistake = mistake
        if mistake and mistake.kind not in self._told:
            self._told.add(mistake.kind)
            log.warning("%s", mistake.advice)
