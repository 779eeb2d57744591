"""Several beams and several mirrors, held as one."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..arrays import Floats, Point
from ..errors import PhotonlockError
from ..events import SECOND
from ..evidence.track import PRIOR, SECONDS
from ..settings import Settings
from ..settings.control import Bounds
from ..tracker import Tracker
from .aiming import Aim
from .controller import Command, Controller, Member, checked_wish
from .coupling import Coupling
from .inquiry import Inquiry
from .layout import Layout

Now = int | Mapping[str, int]
"""In nanoseconds: on a clock that the beams share, or on each one's own."""

# A mirror that is slower than the quickest is commanded once this share of its period has passed.
_DUE = 0.999


class Bench:
    """Made from `[beams]` and `[mirrors]`. With neither, each has the one name `default`.

    Feed each of `trackers` its own beam's light, and send the mirrors what `command` gives.
    """

    def __init__(
        self,
        settings: Settings | Mapping[str, Any],
        every: float | None = None,
        *,
        tracker_of: Callable[[str], Tracker] | None = None,
    ) -> None:
        """`every` is each tracker's. `tracker_of` gives a beam's, in place of a new one."""
        self.settings = settings = Settings.parse(settings)
        self.layout = layout = Layout(settings)
        make = tracker_of or (lambda name: Tracker(settings.of_beam(name), every))
        self.trackers = {name: make(name) for name in layout.beams}
        self.controllers = {name: self._controller(name) for name in layout.drives}
        self._aims = {name: Aim.zeros() for name in layout.beams}
        for name, tracker in self.trackers.items():
            aim, own = self._aims[name][0], tracker.settings
            aim.glide, aim.target[:] = own.control.glide, own.control.target or own.detector.middle
            checked_wish(tracker, settings.control.mode, None)
        self._coupling = self._inquiry = None
        if layout.is_coupled:
            self._coupling = Coupling(layout, self.trackers, self.controllers, self._aims)
            self._inquiry = Inquiry(layout, self.controllers, self._coupling)
        self._quickest = max(each.settings.rate or math.inf for each in self.controllers.values())
        self._last: dict[str, tuple[int, Command]] = {}

    def _controller(self, name: str) -> Controller:
        layout, beam = self.layout, self.layout.watched_by[name]
        drive, tracker = layout.drives[name], self.trackers[beam]
        own = {"matrix": drive.block(beam), "target": tracker.settings.control.target}
        shown, part = name if self.settings.is_bench else None, list(layout.drives).index(name)
        control = drive.control.model_copy(update=own)
        return Controller(
            tracker, member=Member(control, shown, part, layout.is_coupled, drive.is_coarse)
        )

    @property
    def mode(self) -> str:
        return next(iter(self.controllers.values())).mode

    @property
    def fault(self) -> str | None:
        """Why the loop last opened by itself, with the mirror's name. Closing it clears this."""
        return next((each.fault for each in self.controllers.values() if each.fault), None)

    @property
    def targets(self) -> dict[str, Point]:
        return {name: tuple(aims[0].target.tolist()) for name, aims in self._aims.items()}

    @property
    def residuals(self) -> dict[str, float | None]:
        """Each beam's RMS distance from its target per axis, in pixels, over about a second."""
        if self._coupling is None:
            return dict.fromkeys(self.trackers, next(iter(self.controllers.values())).residual)
        return {
            name: None if self.mode == "off" else aims[0].residual
            for name, aims in self._aims.items()
        }

    def change(
        self,
        mode: str | None = None,
        target: Point | Mapping[str, Point] | None = None,
        position: Point | Mapping[str, Point] | None = None,
    ) -> None:
        """Like `Controller.change`. Among several beams or mirrors, give a mapping by name."""
        mode, was = mode or self.mode, self.mode
        targets = self.targets | _by_name("target", target, "beam", list(self.trackers))
        for name, tracker in self.trackers.items():
            targets[name] = checked_wish(tracker, mode, targets[name]).target or targets[name]
        positions = _by_name("position", position, "mirror", list(self.controllers))
        for name, place in positions.items():
            self.controllers[name].checked_position(place, mode)
        for name, controller in self.controllers.items():
            controller.change(mode, targets[self.layout.watched_by[name]], positions.get(name))
        for name, aims in self._aims.items():
            aims[0].point_at(targets[name])
            aims[0].miss_seconds *= mode == was
        if self._inquiry and mode != was:
            self._inquiry.end()
        self._last.clear()

    def retune(self, settings: Settings, bounds: Mapping[str, Bounds]) -> None:
        """Like `Controller.retune`, for every mirror."""
        self.settings = settings
        for name, controller in self.controllers.items():
            own = controller.settings.model_dump(include={"matrix", "target"})
            controller.retune(settings.of_mirror(name).control.model_copy(update=own), bounds[name])
        for aims in self._aims.values():
            aims[0].set_glide(settings.control.glide)
        if self._coupling:
            self._coupling.notice_the_ranges()

    def held(self, beam: str, entries: Floats) -> Floats:
        """Those of its track's `entries` since it was led to the target, as it then moved."""
        tracker, (steering, _) = self.trackers[beam], next(iter(self.controllers.values())).parts
        aim = self._aims[beam][0] if self._coupling else steering.aim
        if self.mode != "closed" or not aim.gliding:
            return entries[:0]
        times = tracker.track_began + np.rint(entries[:, SECONDS] * SECOND).astype(np.int64)
        since = max(int(aim.glide_began) + int(aim.glide * SECOND), tracker.mirror.oldest)
        entries = entries[times > since + steering.delay]
        entries[:, PRIOR : PRIOR + 2] += tracker.mirror.shifts_at(
            times[len(times) - len(entries) :]
        )
        return entries

    def excuse(self, mirror: str, stall: int) -> None:
        """This mirror's commands were held up for `stall` nanoseconds."""
        self.controllers[mirror].excuse(stall)
        for aims in self._aims.values() if mirror == next(iter(self.controllers)) else ():
            aims[0].excuse(stall)

    def forgive(self) -> None:
        """Drop any suspicion of the mirrors: the user has dropped a lock."""
        for controller in self.controllers.values():
            controller.forgive()
        if self._inquiry:
            self._inquiry.end()

    def compile(self) -> None:
        """Compile the kernels, or load them from the cache, now and not at the first command."""
        for name, controller in self.controllers.items():
            controller.compile()
            if self._coupling:
                self._coupling.compile(name)

    def command(self, now: Now) -> dict[str, Command]:
        """Each mirror's, by name. It is empty if the mode is `off`.

        Call it at the quickest mirror's `rate`. A slower one's stays the same until it is due.
        """
        nows, commands = self._nows(now), dict[str, Command]()
        for name, controller in self.controllers.items():
            t, rate = nows[self.layout.watched_by[name]], controller.settings.rate
            then, last = self._last.get(name, (0, None))
            if not (last and 0 < rate < self._quickest and 0 <= t - then < _DUE * SECOND / rate):
                last = self.command_for(name, nows)
                self._last |= {name: (t, last)} if last else {}
            commands |= {name: last} if last else {}
        return commands

    def command_for(self, mirror: str, now: Now, elapsed: float | None = None) -> Command | None:
        """Like `Controller.command`, for a caller that keeps each mirror's pace itself."""
        controller, nows = self.controllers[mirror], self._nows(now)
        if not (self._coupling and self._inquiry) or (
            self.mode == "off" and not controller.parking
        ):
            return controller.command(nows[self.layout.watched_by[mirror]], elapsed)
        was_closed = controller.mode == "closed"
        self._coupling.lead(mirror, nows)
        command = controller.command(nows[self.layout.watched_by[mirror]], elapsed)
        self._coupling.tell_the_others(mirror, nows)
        if was_closed:
            self._inquiry.look(mirror, nows)
        return command

    def _nows(self, now: Now) -> Mapping[str, int]:
        nows = {name: int(now[name] if isinstance(now, Mapping) else now) for name in self.trackers}
        for name, tracker in self.trackers.items():
            if tracker.newest is not None and nows[name] < tracker.newest:
                raise PhotonlockError(f"now = {nows[name]} ns is before the newest event of {name}")
        return nows


def _by_name(what: str, value: Any, kind: str, names: list[str]) -> dict[str, Point]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) and len(names) > 1:
        raise PhotonlockError(f"say which {kind} the {what} is for: there are {', '.join(names)}")
    given = dict(value) if isinstance(value, Mapping) else {names[0]: value}
    for name in given.keys() - names:
        raise PhotonlockError(
            f"there is no {kind} {str(name)[:40]!r}: there are {', '.join(names)}"
        )
    return given
