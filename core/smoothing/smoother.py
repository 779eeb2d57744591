"""Turns a tracker's rows into smoothed rows, a block at a time."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..estimates import ROWS_PER_FLUSH, Estimates, Reader
from ..estimators.knocks import Knock
from ..events import SECOND
from ..evidence.journal import Journal
from ..tracker import Tracker
from .knocks import Stretch, backdate, smooth_stretch
from .modes import ModeSmoother
from .nodes import Motion, Nodes
from .passes import predict_each, smooth_backward
from .sequential import JumpPrior
from .turns import TurnSmoother

_ROWS_PER_NODE = 16
_PHOTONS_TO_LOOK_BACK = 40
_EVENTS_TO_LOOK_BACK = 2**16


class Smoother:
    """Attach it to a new `tracker`, feed that, and call `finish` after the tracker's own.

    `take` gets the rows that `Reader(every, take)` would, late and smoothed. Each is smoothed over
    at least `lookahead` later updates of the bank or 16 times as many rows, whichever comes first.
    About twice that is held.
    """

    def __init__(
        self,
        tracker: Tracker,
        every: float,
        take: Callable[[Estimates], None],
        on_knock: Callable[[Knock], None] | None = None,
        lookahead: int = 2**14,
    ) -> None:
        self._tracker, self._take, self._on_knock = tracker, take, on_knock
        self._lookahead = lookahead
        self._motion, given = Motion(tracker.settings), tracker.settings.motion
        self._prior, self._modes = None, ModeSmoother()
        if tracker.plan.knocks:
            self._prior = JumpPrior(given.knock_rate, 0.0, given.knock_size**2, self._motion.axes)
        self._nodes, self._rows, self._shifts = _Queue(), _Queue(), _Queue()
        self._locks = tracker.supervisor.locks
        self._has_fresh_knock = False
        tracker.stepper.report_updates(self._add_updates)
        tracker.grids.add(Reader(every, self._add_rows), tracker.newest)

    def finish(self) -> None:
        """Hand over all that is held. Nothing that follows will be smoothed into it."""
        self._backdate_fresh_knock()
        self._release(len(self._rows), None)
        self._nodes = _Queue()

    def _add_updates(self, updates: Journal) -> None:
        self._notice_new_lock()
        self._backdate_fresh_knock()
        # Only here have the rows caught up with the nodes.
        if len(self._nodes) > 2 * self._lookahead:
            until = int(self._nodes.joined()["t"][-self._lookahead])
            due = np.searchsorted(self._rows.joined()["t"], until) if len(self._rows) else 0
            self._release(int(due), until)
        bank = self._tracker.bank
        self._nodes.add(
            self._motion.nodes_of(updates, bank.models, self._modes.number(bank.filters))
        )
        self._has_fresh_knock = bool(updates["knocked"][-1])

    def _add_rows(self, rows: Estimates) -> None:
        self._notice_new_lock()
        if not self._tracker.supervisor.lock.following:
            self.finish()
            self._take(rows)
            return
        # The mirror forgets old moves, so its shifts are noted now.
        shifts = rows.copy()
        shifts["x"] = shifts["y"] = 0.0
        self._tracker.mirror.add_to(shifts)
        self._rows.add(rows.copy())
        self._shifts.add(np.column_stack([shifts["x"], shifts["y"]]))
        kept = _ROWS_PER_NODE * self._lookahead
        if len(self._rows) > 2 * kept:
            self._backdate_fresh_knock()
            self._release(len(self._rows) - kept, int(self._rows.joined()["t"][-kept]))

    def _notice_new_lock(self) -> None:
        if self._locks != self._tracker.supervisor.locks:
            self._locks = self._tracker.supervisor.locks
            self.finish()

    def _backdate_fresh_knock(self) -> None:
        """It waits for a later call, because a pass's events reach the history only after it."""
        if not self._has_fresh_knock:
            return
        self._has_fresh_knock = False
        tracker, nodes = self._tracker, self._nodes.joined()
        reach = _PHOTONS_TO_LOOK_BACK * SECOND / tracker.bank.scene.signal_rate
        first = int(np.searchsorted(nodes["t"], int(nodes["t"][-1]) - int(min(reach, 1e18))))
        first = max([first - 1, 0, *np.flatnonzero(nodes["knocked"][:-1])[-1:].tolist()])
        events = tracker.recent(_EVENTS_TO_LOOK_BACK)
        events = events[(events["t"] > nodes["t"][first]) & (events["t"] < nodes["t"][-1])]
        if not len(events):
            return
        events = events[tracker.supervisor.mask.passes(events)]
        shifts = np.zeros((len(events), 2))
        if tracker.mirror.has_moved and len(events):
            tracker.mirror.fill(events, shifts)
        places = (np.column_stack([events["x"], events["y"]]) - shifts)[:, : self._motion.axes]
        tail = backdate(nodes[first:], events["t"], places)
        self._nodes = _Queue()
        self._nodes.add(np.concatenate([nodes[:first], tail]))

    def _release(self, count: int, until: int | None) -> None:
        """Hand over `count` rows and the knocks, and keep what is needed from `until` on."""
        stretch = nodes = None
        if len(self._nodes) > 1:
            nodes = self._nodes.joined()
            stretch = smooth_stretch(nodes, self._motion, self._prior)
            settled = int(nodes["t"][-1]) if until is None else self._drop_before(until, stretch)
            for knock in stretch.knocks:
                if self._on_knock is not None and knock.t <= settled:
                    self._on_knock(knock)
        turns = TurnSmoother(nodes) if nodes is not None and self._motion.is_field else None
        for done in range(0, count, ROWS_PER_FLUSH):
            size = min(ROWS_PER_FLUSH, count - done)
            rows, shifts = self._rows.pop(size), self._shifts.pop(size)
            if stretch is not None and nodes is not None:
                if turns:
                    turns.take_off(rows)
                live = rows.copy()
                self._fill(rows, shifts, stretch)
                self._modes.fill(rows, live, nodes)
                if turns:
                    turns.put_back(rows)
            self._take(rows)

    def _drop_before(self, until: int, stretch: Stretch) -> int:
        """Keep the last node by `until`, whose belief sums up those before, and return its time."""
        self._nodes.pop(max(_last_by(self._nodes.joined(), until), 0))
        first = self._nodes.joined()[0]
        if first["t"] <= until:
            first["belief"] = stretch.nodes["belief"][_last_by(stretch.nodes, first["t"])]
        return int(first["t"])

    def _fill(self, rows: Estimates, shifts: Floats, stretch: Stretch) -> None:
        """Rows outside the nodes' span stay as the filter wrote them."""
        nodes, motion = stretch.nodes, self._motion
        earlier = np.searchsorted(nodes["t"], rows["t"], side="right") - 1
        inside = (earlier >= 0) & (earlier < len(nodes) - 1) & ~np.isnan(rows["x"])
        earlier, times = earlier[inside], rows["t"][inside]
        before, after = nodes[earlier], nodes[earlier + 1]
        beliefs = np.ascontiguousarray(before["belief"])
        filtered = predict_each(motion.steps(times - before["t"], after), beliefs)
        onward = motion.steps(after["t"] - times, after)
        if self._prior is not None:
            onward = self._prior.added_to(onward, np.flatnonzero(after["knocked"]))
        smoothed = stretch.smoothed[earlier + 1]
        smooth_backward(onward, filtered, smoothed, False)
        for axis, name in enumerate("xy"[: motion.axes]):
            rows[name][inside] = smoothed[:, -1, axis] + shifts[inside, axis]
            rows[f"var_{name}"][inside] = smoothed[:, axis, axis]
        if motion.axes == 2:
            rows["cov_xy"][inside] = smoothed[:, 0, 1]


def _last_by(nodes: Nodes, t: int) -> int:
    return int(np.searchsorted(nodes["t"], t, side="right")) - 1


class _Queue:
    """Arrays that are joined only when they are read."""

    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def add(self, part: np.ndarray) -> None:
        self._parts.append(part)
        self._length += len(part)

    def joined(self) -> np.ndarray:
        if len(self._parts) > 1:
            # As bytes, since NumPy copies records field by field.
            first, joined = self._parts[0], [part.ravel().view(np.uint8) for part in self._parts]
            self._parts = [np.concatenate(joined).view(first.dtype).reshape(-1, *first.shape[1:])]
        return self._parts[0]

    def pop(self, count: int) -> np.ndarray:
        whole = self.joined()
        self._parts, self._length = [whole[count:]], self._length - count
        return whole[:count]
