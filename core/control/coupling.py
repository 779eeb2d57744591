"""Turns the misses of several beams into the moves of several mirrors, through the whole matrix.

Each mirror's command solves the whole bench afresh and takes its own part. The solution is a
position and not a step, so mirrors may be commanded in any order and at different rates.
"""

from collections.abc import Mapping
from importlib import import_module

import numpy as np

from ..arrays import Floats
from ..compiler.jit import bound, in_python
from ..compiler.records import Records
from ..tracker import Tracker
from .aiming import Aim, foresee
from .controller import Controller
from .law import KNOTS
from .layout import Layout
from .offloading import Offload
from .steering import APPLYING, knots_of

# Directions that the lit beams show less well than this, beside the best, are left alone.
_LEAST_SHOWN = 1e-3
# So that of equally good moves at a limit, the least is taken.
_RIDGE = 1e-3


class Coupling:
    def __init__(
        self,
        layout: Layout,
        trackers: Mapping[str, Tracker],
        controllers: Mapping[str, Controller],
        aims: Mapping[str, Records[Aim]],
    ) -> None:
        self._layout, self._trackers, self._controllers = layout, trackers, controllers
        self._steerings = [controller.parts[0] for controller in controllers.values()]
        self._aims = [aims[name][0] for name in trackers]
        self._foresee = [
            bound(foresee, *tracker.parts, tracker.mirror.states, tracker.mirror.moves, aims[name])
            for name, tracker in trackers.items()
        ]
        self._misses = {knots: np.zeros((len(trackers), 2, knots)) for knots in (1, KNOTS)}
        self._key: tuple[object, ...] = ()
        self.offloads = {
            name: Offload(layout, name, controller.settings)
            for name, controller in controllers.items()
            if controller.member.is_coarse
        }

    def compile(self, name: str) -> None:
        import_module("scipy.optimize")
        self.lead(name, dict.fromkeys(self._trackers, 0))
        for tracker in self._trackers.values():
            tracker.mirror.still_to_come(0, 0)
        self.begin()

    def begin(self) -> None:
        """Feedback begins afresh, from where the mirrors are."""
        self._key = ()
        self.glide_again()
        for offload in self.offloads.values():
            offload.begin()

    def notice_the_ranges(self) -> None:
        self._key = ()

    def glide_again(self) -> None:
        for aim in self._aims:
            aim.gliding = False

    def lead(self, name: str, nows: Mapping[str, int]) -> None:
        """Say where this mirror should go, before its controller makes the command."""
        controller, watched = self._controllers[name], self._layout.watched_by[name]
        steering, part = controller.parts[0], controller.member.part
        mirror, delay = self._trackers[watched].mirror.states[part], int(steering.delay)
        knots, spacing = in_python(knots_of)(steering, mirror, nows[watched])
        misses, glides = self._misses[knots], bool(steering.action == APPLYING)
        lit = [
            look(
                tracker.lateness.known_until(nows[beam]),
                (nows[beam], nows[beam] + delay, float(spacing), glides),
                float(steering.beat),
                own,
            )
            for look, (beam, tracker), own in zip(
                self._foresee, self._trackers.items(), misses, strict=True
            )
        ]
        places = np.concatenate([each.applied - each.gears.slack for each in self._steerings])
        self._choose(lit, places)
        own = slice(2 * part, 2 * part + 2)
        steering.is_blind = not self._is_shown[own].any()
        if steering.is_blind:
            return
        misses = misses.reshape(-1, knots)[self._rows]
        moves = self._inverse @ misses + (self._drift @ (self._anchor - places))[:, None]
        if offload := self.offloads.get(name):
            moves = offload.move(places + moves[:, 0], self._ends, nows, self._trackers)[:, None]
        else:
            moves = (
                moves + (self._within_limits(moves[:, 0], misses[:, 0]) - moves[:, 0])[:, None]
            )[own]
        limits = steering.limits
        wanted = np.clip(
            steering.applied[:, None] + moves, limits.least[:, None], limits.most[:, None]
        )
        if np.isfinite(wanted).all():
            steering.wanted[:, :knots], steering.usual[:] = (
                wanted - steering.applied[:, None],
                wanted[:, 0],
            )
        else:
            steering.is_blind = True
        if steering.gears.is_in_use and not offload:
            doubts = np.repeat([(aim.variance, aim.growth) for aim in self._aims], 2, axis=0)
            steering.doubt[:] = (self._inverse[own] ** 2 @ doubts[self._rows]).T

    def _choose(self, lit: list[bool], places: Floats) -> None:
        """Solve for the lit beams, with the mirrors that can be reached.

        What those beams do not determine stays as it was when they last changed.
        """
        key = *lit, *(bool(each.is_cut_off) for each in self._steerings)
        if key == self._key:
            return
        self._key, self._rows, self._anchor = key, np.repeat(lit, 2), places
        self._ends = np.concatenate(
            [[e.limits.least, e.limits.most] for e in self._steerings], axis=1
        )
        self._matrix = self._layout.matrix[self._rows]
        self._is_shown = np.count_nonzero(self._matrix, axis=0) > 0
        self._is_free = self._is_shown & ~self._layout.is_coarse & ~np.repeat(key[len(lit) :], 2)
        self._scale = (self._ends[1] - self._ends[0]) * self._is_free
        # Only where there is a choice does it go by the ranges, which may differ a thousandfold.
        norms = np.linalg.norm(self._matrix, axis=0) + 1e-300
        rank = (
            np.linalg.matrix_rank(self._matrix / norms * self._is_free, rtol=_LEAST_SHOWN)
            if any(lit)
            else 0
        )
        left, sizes, right = np.linalg.svd(self._matrix * self._scale, full_matrices=False)
        self._inverse = self._scale[:, None] * (right[:rank].T / sizes[:rank]) @ left[:, :rank].T
        self._drift = np.diag(self._is_free) - self._inverse @ (self._matrix * self._is_free)

    def _within_limits(self, moves: Floats, misses: Floats) -> Floats:
        """If one mirror cannot go so far or so fast, the others make the best of that."""
        applied = np.concatenate([each.applied for each in self._steerings])
        reach = np.repeat([each.settings.reach for each in self._controllers.values()], 2)
        least, most = (
            np.maximum(self._ends[0] - applied, -reach),
            np.minimum(self._ends[1] - applied, reach),
        )
        free = self._is_free
        if (
            not free.any()
            or np.all((least <= moves) & (moves <= most))
            or not np.isfinite(moves).all()
        ):
            return moves
        from scipy.optimize import lsq_linear

        matrix = self._matrix[:, free]
        norms = np.linalg.norm(matrix, axis=0)
        system = np.vstack([matrix / norms, _RIDGE * np.eye(len(norms))])
        bounds = least[free] * norms, np.maximum(most[free] * norms, least[free] * norms + 1e-12)
        found, moves = lsq_linear(system, np.r_[misses, 0 * norms], bounds, "bvls").x, moves.copy()
        moves[free] = found / norms
        return moves

    def tell_the_others(self, name: str, nows: Mapping[str, int]) -> None:
        """The mirror's last command has reached only the tracker of the beam that checks it."""
        controller = self._controllers[name]
        steering, part = controller.parts[0], controller.member.part
        if not steering.moved.any():
            return
        shifts = (self._layout.columns(name) @ steering.moved).reshape(-1, 2).tolist()
        for (beam, tracker), (x, y) in zip(self._trackers.items(), shifts, strict=True):
            if beam != self._layout.watched_by[name] and (x or y):
                last, planar = tracker.mirror.last_move(part), tracker.settings.detector.dims - 1
                t = nows[beam] + int(steering.moved_after)
                tracker.mirror.move(t, float(last.x + x), float(last.y + y) * planar, part)
