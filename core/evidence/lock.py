"""Is the spot still lit? Page's CUSUM of the log-likelihood ratio for its having gone dark.

Every threshold is a count of photons or a likelihood ratio, so none assumes a time scale.
"""

import math
from typing import Annotated

from ..arrays import Ints
from ..compiler.hints import rarely
from ..compiler.jit import inlined
from ..compiler.lanes import Lanes
from ..compiler.log import rough_log
from ..compiler.records import Record
from ..compiler.tracing import Index, traced
from ..estimates import NEVER, State
from ..estimators.evidence import Evidence
from ..model.design import Design
from ..model.parameters import Model

# The lock is tested against a spot half as bright as it has been, so flicker does not shake it.
TESTED_BRIGHTNESS = 0.5
# The CUSUM at which it coasts, and a ceiling, so that a few photons can end any coast.
CUSUM_TO_COAST, _MOST_CUSUM = 10.0, 16.0
# Each window of light puts the next look off, so a steady spot is hardly ever looked at.
_PHOTONS_PER_POLL = 48.0
# A coast is stretched while a spot this dim has decisive odds, or while the prediction's variance
# is under this share of the spot's and such a spot is not ruled out.
_DIM, _DECISIVE, _TIGHT = 0.05, 4.0, 0.25
_SEARCHING, _LOCKED, _COASTING = (int(state) for state in State)


class Lock(Record):
    following: bool
    """Whether events enter the estimator."""
    presumed: bool
    """Whether to report the start as locked, though they do not yet."""
    coasting: bool
    calling: bool
    """Whether the loop has stopped for the supervisor."""
    wants_rescue: bool
    cusum: float
    dim_evidence: float
    """While coasting, the log-likelihood ratio for a much dimmer spot against none."""
    lit: int
    """When the CUSUM was last 0."""
    since: int
    grain: int
    """The clock's tick, as the least gap seen: no shorter silence counts."""
    period: int
    """Nor does one shorter than this, from pulse to pulse."""
    between_bursts: int
    """Nor the usual pause of events that come in bursts."""
    paused: Annotated[Ints, 2]
    """The last time that the detector was not recording was between these."""
    coast_least: float
    coast_most: float
    poll_at: int
    cusum_to_rescue: float
    rescue_after: int
    count: int
    """How many locks have begun."""

    @property
    def is_calm(self) -> bool:
        return bool(self.following and not (self.coasting or self.wants_rescue))

    def begin(self, t: int) -> None:
        self.following, self.presumed, self.coasting = True, False, False
        self.paused[:] = 0
        self.since = self.lit = self.poll_at = self.rescue_after = t
        self.cusum = self.dim_evidence = 0.0
        self.wants_rescue = False
        self.count += 1

    def note_pause(self, began: int, ended: int) -> None:
        self.paused[:] = began, ended

    def drop(self) -> None:
        self.following = self.presumed = self.coasting = False
        self.poll_at = NEVER


@inlined
def weigh_evidence(
    design: Design, model: Model, lock: Lock, evidence: Evidence
) -> tuple[int, float, bool, bool]:
    """Count the silence up to `evidence`, and then its light.

    Returns that silence in nanoseconds and in seconds of full view, whether all is as usual, and
    whether the spot is lit.
    """
    t, odds = evidence.t, evidence.odds
    gap, lock.since = max(t - lock.since, 0), t
    exposure, tested = gap * 1e-9 * model.visible, TESTED_BRIGHTNESS * model.seen_rate
    cusum = lock.cusum + tested * exposure * (model.brightness if design.fades else 1.0)
    cusum -= evidence.light
    light = rough_log(1 + odds * (tested / model.signal_rate))
    if not rarely((not cusum <= lock.cusum_to_rescue) | lock.coasting):
        _set_cusum(lock, t, cusum - light)
        return gap, exposure, True, True
    notice_gap(lock, gap)
    allowance = _allowance(model, lock)
    lock.coasting |= cusum > CUSUM_TO_COAST + allowance
    was_dark = lock.coasting
    if was_dark:
        dim = _DIM * model.seen_rate
        lock.dim_evidence += rough_log(1 + odds * dim / model.signal_rate) + _dim_light(evidence)
        lock.dim_evidence -= dim * model.brightness * gap * 1e-9
    elif cusum < CUSUM_TO_COAST and t > lock.rescue_after:
        lock.calling = lock.wants_rescue = True
    weigh_light(lock, t, min(cusum, _MOST_CUSUM + allowance) - light)
    return gap, exposure, False, not was_dark


@inlined
def _dim_light(evidence: Evidence) -> float:
    """A block's `light` for a dim spot, by the better of two lower bounds."""
    share = _DIM / TESTED_BRIGHTNESS
    return max(share * evidence.light, evidence.light + evidence.photons * math.log(share))


@inlined
def notice_gap(lock: Lock, gap: int) -> None:
    lock.grain = min(lock.grain, gap if gap else lock.grain)


@inlined
def weigh_light(lock: Lock, t: int, cusum: float) -> None:
    """Set what is left of the CUSUM once the light up to `t` has been counted."""
    _set_cusum(lock, t, cusum)
    if lock.coasting:
        lock.coasting = cusum > 0
        lock.dim_evidence *= lock.coasting


@inlined
def _set_cusum(lock: Lock, t: int, cusum: float) -> None:
    lock.cusum = max(cusum, 0.0)
    lock.lit = _unless_positive(cusum, t, lock.lit)[0]


@traced(returns=1, words=True)
def _unless_positive(cusum: Lanes, t: Index, lit: Index) -> list[Lanes]:
    """That is too random to branch on, and LLVM makes a branch of any choice between scalars."""
    now, before = (Lanes(cusum.builder, time).widened(2) for time in (t, lit))
    return [(cusum.widened(2) > 0).select(before, now).picked([0])]


@inlined
def calls_for_a_look(model: Model, lock: Lock, t: int) -> bool:
    lock.calling = lock.coasting = is_coasting(model, lock, t)
    put_off_the_look(model, lock, t)
    return lock.calling


@inlined
def put_off_the_look(model: Model, lock: Lock, t: int) -> None:
    lock.poll_at = t + int(min(_PHOTONS_PER_POLL / model.seen_rate * 1e9, 1e18))


@inlined
def is_coasting(model: Model, lock: Lock, t: int) -> bool:
    missed = model.seen_rate * model.visible * model.brightness * (t - lock.since) * 1e-9
    cusum = lock.cusum + TESTED_BRIGHTNESS * missed
    return lock.coasting or cusum > CUSUM_TO_COAST + _allowance(model, lock)


@inlined
def state_at(model: Model, lock: Lock, t: int, variance: float) -> int:
    """`variance` is that of the predicted position."""
    if not lock.following:
        return _LOCKED if lock.presumed else _SEARCHING
    if not variance < math.inf:
        return _SEARCHING
    if not is_coasting(model, lock, t):
        return _COASTING if lock.paused[0] < t < lock.paused[1] else _LOCKED
    dim_evidence = lock.dim_evidence - _DIM * model.seen_rate * (t - lock.since) * 1e-9
    is_tight = variance < _TIGHT * model.spot[0]
    may_be_dim = dim_evidence > (-_DECISIVE if is_tight else _DECISIVE)
    limit = (lock.coast_most if may_be_dim else lock.coast_least) + 2 * _allowance(model, lock)
    return _SEARCHING if model.seen_rate * (t - lock.lit) * 1e-9 > limit else _COASTING


@inlined
def shortest_silence(lock: Lock) -> int:
    return max(lock.grain if lock.grain < NEVER else 0, lock.period, lock.between_bursts)


@inlined
def _allowance(model: Model, lock: Lock) -> float:
    """The CUSUM that builds up between two ticks of a coarse clock, two pulses or two bursts."""
    return TESTED_BRIGHTNESS * model.seen_rate * shortest_silence(lock) * 1e-9
