"""Learns the motion from the track's spectrum, for every estimator.

Fits come quickly while the track is short, and rarely once it is full. When the innovations stop
being white, the track from before that is left out.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..estimators.bank import Bank
from ..evidence.readers import Readers
from ..evidence.track import ENTRIES, INFORMATION, PRIOR, SCORE, SECONDS
from ..evidence.whiteness import ALARM
from ..model.dynamics import Dynamics, Line
from ..model.scene import Scene
from ..plan import plan
from ..settings import Settings
from .fit import DIFFUSION, Fit, usual_diffusion
from .given import given_dynamics
from .spectrum import Spectrum, one_to_a_pulse
from .whittle import SAME_LINE, Beliefs, MotionFit, Slow, fit_motion

# In entries of the track: the fewest for a spectrum, and the fewest worth fitting after a change.
_FIRST_FIT, _AFTER_A_CHANGE = 26, 192
# While the track is young, each fit is much better than the last, and cheap.
_YOUNG, _GROWTH_WHILE_YOUNG, _GROWTH = 1536, 0.3, 1.0
# Then only an alarm matters. At this spacing, routine fits take about 1% of the time.
_LONGEST_INTERVAL = 2**22
# With fewer of its cycles, a line looks like slow motion.
_CYCLES_TO_KEEP = 30
# As a share of the spot's width, the error above which a filter is loose.
_LOOSE = 0.4
# A motion that leaves it tight is slighter than the usual one.
_SLIGHT = 0.3
# A free wander seems to relax this often in any stretch. That would drag the estimate back.
_SPURIOUS_RELAXATIONS = 1.0
_WIDTHS_PER_PULSE = 0.5


class MotionLearner:
    def __init__(self, settings: Settings, bank: Bank, readers: Readers) -> None:
        self.diffusion_error = 0.0
        """The standard error of ln(diffusion)."""
        self.range = math.inf
        """The RMS distance from the detector's middle that a learnt wander is kept to."""
        self._settings, self._bank = settings, bank
        self._track, self._whiteness = readers.track, readers.whiteness
        self._since = 0
        """The track's first entry since the motion last changed."""
        self.is_loose = False
        motion, planned = settings.motion, plan(settings)
        self._learns_slow, self._finds_lines = planned.learnt_slow_motion, planned.learnt_vibrations
        self._kinds = [Slow.FREE, Slow.RELAXING]
        if motion.model == "velocity":
            self._kinds = [Slow.SMOOTH]
        elif motion.tau:
            self._kinds = [Slow.RELAXING]
        elif self._learns_slow and "model" not in motion.model_fields_set and not motion.centre:
            self._kinds.append(Slow.SMOOTH)
        bank.model.learns_relaxation = self._learns_slow and motion.tau is None

    def begin(self, t: int) -> None:
        """A lock begins, with the slow motion of the bank's scene."""
        bank, whiteness = self._bank, self._whiteness
        self._track.begin(t, 1 if self._settings.tracker.has_fixed_blocks else 4)
        whiteness.is_wanted = False
        self._since = int(self._track.count)
        whiteness.cusums[:], whiteness.calm_at[:], whiteness.slow[:] = 0.0, self._since, 0.0
        self.is_loose = False
        self.diffusion_error = math.inf if self._learns_slow else 0.0
        self._put_in_force(self._dynamics_in(bank.scene))
        learns = self._learns_slow or self._finds_lines
        whiteness.due = self._since + _FIRST_FIT if learns else math.inf
        whiteness.alarms_from[:] = whiteness.due + _AFTER_A_CHANGE

    @property
    def takes_hints(self) -> bool:
        model = self._bank.model
        return self._learns_slow and not (model.modes.count or model.picture.count)

    def take_hint(self, fit: Fit) -> None:
        """A fit of the light finds a motion on its way, by running the bank itself.

        That is the better one for a lock whose error nears the spot's width. There the track
        leans towards whatever motion was in force.
        """
        scene = fit.cautious_scene
        variance = fit.run.moments[1 + self._bank.design.states]
        self.is_loose = (
            self.takes_hints and variance > (_LOOSE * scene.width(self._bank.design.dims)) ** 2
        )
        if self.is_loose:
            self.diffusion_error = float(fit.errors[DIFFUSION])
            self._put_in_force(self._dynamics_in(scene))

    def learn_from_first_frames(self) -> None:
        """A few bright frames say much of the wander, long before there is a spectrum."""
        bank, count = self._bank, self._track.count - self._track.first
        if not 2 <= count < _FIRST_FIT or not self.takes_hints or bank.design.is_velocity:
            return
        entries, period = self.recent(), float(bank.model.frame_time)
        if (entries[:, INFORMATION] == 1).all():
            axes = np.arange(bank.design.dims)
            places = entries[:, PRIOR + axes] + entries[:, SCORE + axes]
            noise = 1 / (np.mean(bank.information[: bank.design.dims]) * bank.model.weight * period)
            diffusion = math.sqrt(_step_variance(places / noise**0.5) * noise / period)
            self._put_in_force(replace(bank.dynamics, diffusion=diffusion))

    def _dynamics_in(self, scene: Scene) -> Dynamics:
        """A fit that knows nothing of pulses takes the dark between them for a spot on the run."""
        design, hertz = self._bank.design, self._settings.spot.pulse_rate or math.inf
        most = math.inf if design.is_velocity else _WIDTHS_PER_PULSE * scene.width(design.dims)
        diffusion = min(scene.diffusion, most * math.sqrt(hertz))
        return Dynamics(diffusion, scene.relaxation, scene.centre, design.is_velocity)

    def refresh(self) -> None:
        """Call when the light has changed."""
        self._bank.move_as(self._bank.dynamics, self._finds_lines)

    def recent(self, count: int = ENTRIES) -> Floats:
        """The last entries of this lock's track, with no more than one to a pulse."""
        entries = self._track.since(int(max(self._track.first, self._track.count - count)))
        rate = self._settings.spot.pulse_rate
        return one_to_a_pulse(entries, rate) if rate and len(entries) else entries

    def fit(self, spectrum: Spectrum) -> Generator[None, None, list[MotionFit]]:
        bank = self._bank
        width, rate = math.sqrt(bank.model.spot[0]), float(bank.model.seen_rate)
        usual = _SLIGHT * usual_diffusion("wander", width, rate)
        relaxation = (tau := self._settings.motion.tau) and 1 / tau
        known = Beliefs(self._kinds, usual, relaxation, bank.dynamics.lines, self._finds_lines)
        # An exposure smooths a wander, as if it took a flat density away. The floor takes up any
        # excess in what is put back.
        smoothed = (bank.model.frame_time * bank.scene.diffusion) ** 2 / 2
        lifted = float(smoothed) * (not bank.design.is_velocity)
        return fit_motion(replace(spectrum, lifted=lifted) if lifted else spectrum, known)

    def review(self) -> Iterator[None]:
        """Call when `whiteness.is_wanted` is set. It yields between the steps of the fit."""
        whiteness, count = self._whiteness, int(self._track.count)
        alarms_from = whiteness.alarms_from.copy()
        if (is_alarmed := (whiteness.cusums > ALARM) & (count >= alarms_from)).any():
            changed_at = min(int(whiteness.calm_at[is_alarmed].max()), count - self._shortest())
            self._since, self.is_loose = max(self._since, changed_at), False
            # Half is kept, so that a misfit that lasts calls ever more rarely.
            whiteness.cusums[is_alarmed] = ALARM / 2
            alarms_from[is_alarmed] = 2 * count - changed_at
        whiteness.is_wanted, whiteness.due, whiteness.alarms_from[:] = False, math.inf, math.inf
        return self._reviewing(count, alarms_from)

    def _reviewing(self, count: int, alarms_from: Floats) -> Iterator[None]:
        whiteness = self._whiteness
        entries = self.recent(count - self._since)
        if spectrum := Spectrum.of(entries, self._bank.design.dims):
            fits = yield from self.fit(spectrum)
            dynamics = self._followed(self.dynamics_of(fits))
            has_modes = dynamics.lines or dynamics.is_smooth != self._bank.design.is_velocity
            self.is_loose &= not has_modes
            if not self.is_loose:
                self.diffusion_error = fits[0].diffusion_error * self._learns_slow
                self._put_in_force(dynamics)
        steady = count - self._since
        growth = _GROWTH_WHILE_YOUNG if len(entries) < _YOUNG else _GROWTH
        whiteness.due = count + (growth * steady if steady < ENTRIES else _LONGEST_INTERVAL)
        whiteness.alarms_from[:] = alarms_from

    def _shortest(self) -> int:
        """The fewest entries that still show the lines that are known."""
        if not (lines := self._bank.dynamics.lines):
            return _AFTER_A_CHANGE
        seconds = _CYCLES_TO_KEEP / min(line.frequency for line in lines)
        times = self._track.since(self._since)[:, SECONDS]
        return max(int(np.sum(times > times[-1:] - seconds)), _YOUNG)

    def dynamics_of(self, fits: list[MotionFit]) -> Dynamics:
        """A wander relaxes as far as it probably does."""
        if (dynamics := fits[0].dynamics).is_smooth:
            return dynamics
        wanders = [fit for fit in fits if fit.slow is not Slow.SMOOTH]
        weights = np.exp([fit.evidence - fits[0].evidence for fit in wanders])
        values = [(fit.dynamics.diffusion, fit.dynamics.relaxation) for fit in wanders]
        diffusion, relaxation = np.average(values, 0, weights).tolist()
        relaxation = max(relaxation - _SPURIOUS_RELAXATIONS / fits[0].spectrum.seconds, 0.0)
        loosest = self._bank.scene.liveliest() if self._bank.design.dims == 2 else math.inf
        return replace(dynamics, diffusion=min(diffusion, loosest), relaxation=relaxation)

    def _followed(self, dynamics: Dynamics) -> Dynamics:
        """A line's frequency as it has been followed is fresher than its mean over the track."""
        followed = [line.frequency for line in self._bank.dynamics.lines]
        lines: list[Line] = []
        for line in dynamics.lines:
            nearest = min(followed, key=lambda hertz: abs(hertz - line.frequency), default=0.0)
            if abs(nearest / line.frequency - 1) < SAME_LINE:
                followed.remove(nearest)
                line = line._replace(frequency=nearest)
            lines.append(line)
        return replace(dynamics, lines=tuple(lines))

    def _put_in_force(self, dynamics: Dynamics) -> None:
        dynamics = given_dynamics(dynamics, self._settings)
        least = dynamics.diffusion**2 / (2 * self.range**2)
        is_free = self._bank.model.learns_relaxation and not dynamics.is_smooth
        if is_free and dynamics.relaxation < least:
            dynamics = replace(dynamics, relaxation=least, centre=self._settings.detector.middle)
        self._bank.move_as(dynamics, self._finds_lines)


def _step_variance(places: Floats) -> float:
    """That of a random walk seen through noise of variance 1: the one with the expected gain."""
    steps = np.geomspace(0.1, 1e6, 29)
    means, variances, surprise = np.tile(places[0], (len(steps), 1)), np.ones(len(steps)), 0.0
    for place in places[1:]:
        totals, misses = variances + steps + 1, place - means
        surprise += (misses**2 / totals[:, None] + np.log(totals)[:, None]).sum(axis=1) / 2
        variances = 1 - 1 / totals
        means += variances[:, None] * misses
    gains = 2 / (1 + np.sqrt(1 + 4 / steps))
    gain = np.average(gains, weights=np.exp(np.min(surprise) - surprise))
    return float(gain**2 / (1 - gain))
