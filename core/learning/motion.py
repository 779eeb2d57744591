"""Learns the wander from the long record of fixes.

Slight motion shows only over far more photons than a refit can afford, and so does a slow
relaxation. While the estimate is surer than one window's photons, fixes lose next to nothing, and
they settle the whole motion. Otherwise the diffusion is the refit's, and they settle only the rest.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..estimators.bank import Bank
from ..evidence.fixes import COLUMNS, FIXES, NOISE, PLACE, SECONDS, Fixes, restart_fixes
from ..evidence.window import LONG_LOCK, LONGEST_INTERVAL, PHOTONS_PER_WINDOW, Sums, Waypoints
from ..model.scene import Scene
from ..settings import Settings
from .fit import WELL_KNOWN, usual_diffusion
from .wander_grid import MEAN, VARIANCE, filter_fixes

_FEWEST_FIXES, _YOUNG_PHOTONS = 3, 8192
_FIXES_TO_RELAX_AGAIN, _FIXES_TO_SETTLE = 200, 400
# A record that spans most of the lock is as good as one that was never restarted.
_AGES_TO_RELAX_AGAIN = 3.0
_DIFFUSIONS, _RELAXATIONS = 16, 10
_RELAXATIONS_PER_WINDOW = 2.0
_SHARES_TO_LOOK_CLOSER = 0.1, 0.4
# The prior on the diffusion, against the refit's: only slight motion is settled here.
_PRIOR_MIDDLE, _PRIOR_SPREAD = 0.3, 1.5
_ODDS_OF_A_FREE_SPOT = 3.0
# A relaxation that takes less than two fixes is the refit's to tell.
_MOST_RELAXATIONS_PER_FIX = 0.5


class _Wander(NamedTuple):
    """One model, and where all the models together put the spot after the last fix."""

    diffusion: float
    relaxation: float
    place: Floats
    variances: Floats


class MotionLearner:
    def __init__(self, settings: Settings, bank: Bank, fixes: Fixes, window: Sums) -> None:
        motion = settings.motion
        self._settings, self._bank, self._fixes, self._window = settings, bank, fixes, window
        keeps_fixes = motion.model == "wander" and motion.diffusion is None
        self._refitted, self._trusts_refit, self._settles_all = bank.scene, False, False
        self._fixes.are_kept, self._fixes.due = keeps_fixes, math.inf
        self._learns_centre = keeps_fixes and motion.tau is None and motion.centre is None

    def compile(self) -> None:
        restart_fixes(self._fixes, 0.0, 0)
        if self._fixes.are_kept:
            filter_fixes(np.ones((2, COLUMNS)), 1, np.ones(1), np.ones(1), np.ones(2))

    def restart(self, scene: Scene, t: int) -> None:
        restart_fixes(self._fixes, self._window.age, t)
        self._refitted, self._trusts_refit, self._settles_all = scene, False, False

    def begin(self, scene: Scene, waypoints: Waypoints) -> None:
        """The photons that found the spot, along `waypoints`, make the first fix."""
        self.restart(scene, int(waypoints["t"][-1]))
        photons = float(waypoints["age"][-1])
        self._fixes.shunned_until = 0.0
        if self._fixes.are_kept and photons > 0:
            noise, x, y = (
                scene.photon_variance() / photons,
                waypoints["x"].mean(),
                waypoints["y"].mean(),
            )
            self._fixes.rows[0] = photons / scene.signal_rate, x, y, noise, noise
            self._fixes.count, self._fixes.since, self._fixes.due = 1, 0.0, photons

    @property
    def is_in_charge(self) -> bool:
        return self._settles_all and self._fixes.count >= _FEWEST_FIXES

    def knows_better_than(self, refitted: Scene) -> bool:
        return self.is_in_charge and _is_slight(refitted)

    def reconcile(self, refitted: Scene, error: float) -> Scene:
        """What to put in force after a refit whose ln(diffusion) has this standard error."""
        if not self._fixes.are_kept:
            return refitted
        self._refitted = refitted
        self._trusts_refit = error < WELL_KNOWN and not _is_slight(refitted)
        self._fixes.due = self._window.age
        return _moving_as(self._bank.scene, refitted) if self.is_in_charge else refitted

    def refine(self) -> None:
        """Call when `fixes.due` has come: put in force what the record shows."""
        count = int(self._fixes.count)
        if count >= _FEWEST_FIXES:
            self._learn_from(self._fixes.rows[np.arange(max(count - FIXES, 0), count) % FIXES])
        elif self._settles_all and self._window.age < self._fixes.shunned_until:
            # With no more fixes to correct it, the record's wander would pin the estimate.
            self._settles_all = False
            self._bank.scene = _moving_as(self._refitted, self._bank.scene)
        wait = min(self._growth(count) * (self._window.age - self._fixes.since), LONGEST_INTERVAL)
        self._fixes.due = self._window.age + max(wait, 1.0)

    def _growth(self, count: int) -> float:
        """By how much the record may grow before the next fit. A plain change restarts it."""
        if count >= (_FIXES_TO_SETTLE if self._settles_all else _FEWEST_FIXES):
            return 7.0
        age = self._window.age
        return 0.2 if age < _YOUNG_PHOTONS else 1.0 if age < LONG_LOCK else 3.0

    def _learn_from(self, fixes: Floats) -> None:
        bank, refitted = self._bank, self._refitted
        scene = replace(bank.scene, diffusion=refitted.diffusion, relaxation=refitted.relaxation)
        weights = 1 / fixes[:, NOISE]
        if self._learns_centre:
            self._fixes.centre_weight = weights.sum()
            centre = weights @ fixes[:, PLACE:NOISE] / weights.sum()
            scene = replace(scene, centre=tuple(centre.tolist()))
        found = None if self._trusts_refit else self._fit(fixes, scene, None)
        window_variance = scene.photon_variance() / PHOTONS_PER_WINDOW
        self._settles_all = found is not None and found.variances[0] < window_variance
        if found is not None and self._settles_all:
            # The centre's own error is scatter too, as far as the filter can tell.
            unsure = 2 * found.relaxation / weights.sum() * self._learns_centre
            diffusion = math.sqrt(found.diffusion**2 + unsure)
            scene = replace(scene, diffusion=diffusion, relaxation=found.relaxation)
            if self._fixes.began == (t := int(bank.model.t)):
                bank.start(t, tuple(found.place.tolist()), np.diag(found.variances))
        elif scene.relaxation * np.median(fixes[:, SECONDS]) < _MOST_RELAXATIONS_PER_FIX:
            # A few fixes after a jump would show a quick relaxation to wherever they happen to lie.
            is_early = len(fixes) < _FIXES_TO_RELAX_AGAIN
            is_early &= self._window.age < _AGES_TO_RELAX_AGAIN * self._fixes.since
            if is_early and self._bank.model.learns_relaxation:
                scene = replace(scene, relaxation=0.0)
            else:
                found = self._fit(fixes, scene, scene.diffusion)
                scene = replace(scene, relaxation=found.relaxation)
        bank.scene = scene

    def _fit(self, fixes: Floats, scene: Scene, diffusion: float | None) -> _Wander:
        settings, span = self._settings, fixes[:, SECONDS].sum()
        dims, noise = settings.detector.dims, np.median(fixes[:, NOISE])
        quickest = _RELAXATIONS_PER_WINDOW * scene.signal_rate / PHOTONS_PER_WINDOW
        usual = usual_diffusion(settings, scene.width(dims), scene.signal_rate)
        unseen = min(0.3 * math.sqrt(noise / len(fixes) / span), usual)
        diffusions = np.geomspace(unseen, 10 * usual, _DIFFUSIONS)
        diffusions = diffusions if diffusion is None else np.array([diffusion])
        relaxations = np.append(0, np.geomspace(1 / span, quickest, _RELAXATIONS))
        relaxations = np.array([scene.relaxation]) if settings.motion.tau else relaxations
        centre = np.full(2, math.nan) if self._learns_centre else np.array(scene.centre)

        def weigh(relaxations: Floats, diffusions: Floats, finer: float) -> tuple[Floats, Floats]:
            logs, snapshots = filter_fixes(fixes, dims, relaxations, diffusions**2, centre)
            logs -= 0.5 * (np.log(diffusions / (_PRIOR_MIDDLE * usual)) / _PRIOR_SPREAD) ** 2
            logs[0] += math.log(_ODDS_OF_A_FREE_SPOT * finer)
            weights = np.exp(logs - logs.max())
            return weights / weights.sum(), snapshots

        weights, snapshots = weigh(relaxations, diffusions, finer := 1.0)
        for share in _SHARES_TO_LOOK_CLOSER:
            if weights.max() < share:
                break
            closer, factor = _closer(relaxations[1:], weights[1:].sum(axis=1))
            relaxations, finer = np.append(relaxations[0], closer), finer * factor
            diffusions = _closer(diffusions, weights.sum(axis=0))[0]
            weights, snapshots = weigh(relaxations, diffusions, finer)
        places = (weights * snapshots[MEAN]).sum(axis=(2, 3), keepdims=True)
        apart = (snapshots[MEAN] - places) ** 2
        variances = (weights * (snapshots[VARIANCE] + apart)).sum(axis=(2, 3), keepdims=True)
        # Slow and slight, or quick and large, may both fit when the mean of the two does not. So
        # the choice is the model whose estimates diverge least from those of the whole mixture.
        divergence = (apart + variances) / snapshots[VARIANCE] + np.log(snapshots[VARIANCE])
        row, column = divmod(int(divergence.sum(axis=(0, 1)).argmin()), len(diffusions))
        place, variance = (np.resize(values[0], 2) for values in (places, variances))
        place[1] *= dims - 1
        return _Wander(float(diffusions[column]), float(relaxations[row]), place, variance)


def _moving_as(mover: Scene, scene: Scene) -> Scene:
    return replace(
        scene, diffusion=mover.diffusion, relaxation=mover.relaxation, centre=mover.centre
    )


def _is_slight(scene: Scene) -> bool:
    """Whether the spot moves less in a window than the window's photons can show."""
    moved = scene.diffusion**2 * PHOTONS_PER_WINDOW / scene.signal_rate
    return moved < scene.photon_variance() / PHOTONS_PER_WINDOW


def _closer(values: Floats, weights: Floats) -> tuple[Floats, float]:
    """As many values again, over just the range that has weight, and how much finer they are."""
    if len(values) < 2:
        return values, 1.0
    likely = np.flatnonzero(weights >= 0.003 * weights.max())
    low, high = max(likely[0] - 1, 0), min(likely[-1] + 1, len(values) - 1)
    return np.geomspace(values[low], values[high], len(values)), (len(values) - 1) / (high - low)
