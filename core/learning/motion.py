"""Learns the motion from the track's spectrum, for every estimator.

Fits come quickly while the track is short, and rarely once it is full. When the innovations stop
being white, the track from before that is left out.
"""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..evidence.track import ENTRIES, SECONDS
from ..evidence.whiteness import Alarms
from ..model.dynamics import Dynamics, Line
from ..model.given import given_dynamics
from ..model.scene import Scene
from ..plan import plan
from ..state.loop_state import LoopState
from ..state.motion import move_as, schedule_fit
from .fit import DIFFUSION, PRIOR_SPREADS, Fit, usual_diffusion
from .spectrum import Spectrum, one_to_a_pulse
from .whittle import SAME_LINE, Beliefs, MotionFit, Slow, fit_motion

# In entries of the track: the fewest for a spectrum, and the fewest worth fitting after a change.
_FIRST_FIT, _AFTER_A_CHANGE = 60, 192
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
    def __init__(self, state: LoopState) -> None:
        self._state, self._bank, self._track = state, state.bank, state.readers.track
        self._settings = settings = state.settings
        # Deep inside one element the counts say nothing, and a free wander would leave the array.
        has_elements = settings.tracker.estimator == "ensemble"
        self._range = max(settings.detector.size) / 4 if has_elements else math.inf
        motion, planned = settings.motion, plan(settings)
        self._learns_slow, self._finds_lines = planned.learnt_slow_motion, planned.learnt_vibrations
        self._kinds = [Slow.FREE, Slow.RELAXING]
        if motion.model == "velocity":
            self._kinds = [Slow.SMOOTH]
        elif motion.tau:
            self._kinds = [Slow.RELAXING]
        elif self._learns_slow and "model" not in motion.model_fields_set and not motion.centre:
            self._kinds.append(Slow.SMOOTH)
        self.learns_relaxation = self._learns_slow and motion.tau is None

    def begin(self, error: float = 0.0) -> None:
        """A lock has begun, with the bank's scene. `error` is that of its fitted ln(diffusion)."""
        notes, count = self._state.notes, int(self._track.count)
        notes.motion_since, notes.is_loose = count, False
        notes.diffusion_error = math.inf if self._learns_slow else 0.0
        # A search presumes a lively spot, so as not to miss one. Undo that as far as it counted.
        presumed = min(error / PRIOR_SPREADS[DIFFUSION], 1.0) ** 2
        dynamics = self._dynamics_in(self._bank.scene)
        self._put_in_force(replace(dynamics, diffusion=dynamics.diffusion * _SLIGHT**presumed))
        due = count + _FIRST_FIT if self._learns_slow or self._finds_lines else math.inf
        schedule_fit(self._state, due, due + _AFTER_A_CHANGE)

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
        notes, width = self._state.notes, scene.width(self._bank.design.dims)
        notes.is_loose = self.takes_hints and variance > (_LOOSE * width) ** 2
        if notes.is_loose:
            notes.diffusion_error = float(fit.errors[DIFFUSION])
            self._put_in_force(self._dynamics_in(scene))

    def take_first_wander(self, diffusion: float) -> None:
        """A few bright frames say much of the wander, long before there is a spectrum."""
        is_young = self._track.count - self._track.first < _FIRST_FIT
        if is_young and self.takes_hints and not self._bank.design.is_velocity:
            self._put_in_force(replace(self._bank.dynamics, diffusion=diffusion))

    def _dynamics_in(self, scene: Scene) -> Dynamics:
        """A fit that knows nothing of pulses takes the dark between them for a spot on the run."""
        design, hertz = self._bank.design, self._state.pulse_rate or math.inf
        most = math.inf if design.is_velocity else _WIDTHS_PER_PULSE * scene.width(design.dims)
        diffusion = min(scene.diffusion, most * math.sqrt(hertz))
        return Dynamics(diffusion, scene.relaxation, scene.centre, design.is_velocity)

    def reconsider(self) -> None:
        """`[motion]` has changed. What it now gives holds at once, and the rest is fitted again."""
        dynamics, count = self._bank.dynamics, int(self._track.count)
        if not self._learns_slow:
            dynamics = replace(dynamics, is_smooth=self._bank.design.is_velocity)
        self._put_in_force(dynamics)
        due = count + _FIRST_FIT if self._learns_slow or self._finds_lines else math.inf
        schedule_fit(self._state, due, due + _AFTER_A_CHANGE)

    def refresh(self) -> None:
        """Call when the light has changed."""
        self._move_as(self._bank.dynamics)

    def recent(self, count: int = ENTRIES) -> Floats:
        """The last entries of this lock's track, with no more than one to a pulse."""
        entries = self._track.since(int(max(self._track.first, self._track.count - count)))
        rate = self._state.pulse_rate
        return one_to_a_pulse(entries, rate) if rate and len(entries) else entries

    def fit(self, spectrum: Spectrum) -> list[MotionFit]:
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

    def review(self, alarms: Alarms) -> None:
        notes, count, alarms_from = self._state.notes, alarms.at, alarms.alarms_from.copy()
        if alarms.is_raised.any():
            changed_at = min(int(alarms.calm_at[alarms.is_raised].max()), count - self._shortest())
            notes.motion_since, notes.is_loose = max(notes.motion_since, changed_at), False
            alarms_from[alarms.is_raised] = 2 * count - changed_at
        count = int(self._track.count)
        steady = count - max(notes.motion_since, int(self._track.first))
        entries = self.recent(steady)
        if spectrum := Spectrum.of(entries, self._bank.design.dims):
            fits = self.fit(spectrum)
            dynamics = self._followed(self.dynamics_of(fits))
            has_modes = dynamics.lines or dynamics.is_smooth != self._bank.design.is_velocity
            # No fit of the light is made to a field, so only the track can show its motion.
            notes.is_loose &= not (has_modes or self._bank.model.turn.is_in_use)
            if not notes.is_loose:
                notes.diffusion_error = fits[0].diffusion_error * self._learns_slow
                self._put_in_force(dynamics)
        growth = _GROWTH_WHILE_YOUNG if len(entries) < _YOUNG else _GROWTH
        due = count + (growth * steady if steady < ENTRIES else _LONGEST_INTERVAL)
        schedule_fit(self._state, due, alarms_from)

    def _shortest(self) -> int:
        """The fewest entries that still show the lines that are known."""
        if not (lines := self._bank.dynamics.lines):
            return _AFTER_A_CHANGE
        seconds = _CYCLES_TO_KEEP / min(line.frequency for line in lines)
        times = self._track.since(self._state.notes.motion_since)[:, SECONDS]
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
        least = dynamics.diffusion**2 / (2 * self._range**2)
        is_free = self._bank.model.learns_relaxation and not dynamics.is_smooth
        if is_free and dynamics.relaxation < least:
            dynamics = replace(dynamics, relaxation=least, centre=self._settings.detector.middle)
        self._move_as(dynamics)

    def _move_as(self, dynamics: Dynamics) -> None:
        move_as(self._state, self._bank.tuning_for(dynamics, self._finds_lines))
