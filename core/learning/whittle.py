"""The motion that best explains a spectrum, by Whittle's likelihood.

The density is a flat floor, plus a slow motion, plus a Lorentzian for each line. Lines are added
one at a time, and every kind of slow motion is fitted beside them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..model.dynamics import Dynamics, Line
from ..settings import MAX_LINES
from .spectrum import Bands, Spectrum


class Slow(Enum):
    """The powers of ω² and of ω² + corner² by which its density falls, and its cost in nats."""

    FREE = 1, 0, 0.0
    RELAXING = 0, 1, -1.0
    SMOOTH = 1, 1, 5.0


# The parameters. All but a line's place are logarithms, and _FLOOR and _POWER have two axes.
_FLOOR, _LEVEL, _CORNER, _LINES = 0, 2, 3, 4
_PLACE, _WIDTH, _POWER, _PER_LINE = 0, 1, 2, 4
_SPREADS, _LINE_SPREADS = [10.0, 10.0, 3.0, 2.0], [math.inf, 2.0, 4.0, 4.0]
# Anything broader is left to the slow motion.
_USUAL_DAMPING, _MOST_DAMPING = 0.003, 0.1
_ITERATIONS, _LONGEST_STEP, _CONVERGED = 25, 2.0, 0.2
# In nats. Chance makes a peak of the first size in about one spectrum in a million.
_NEW_LINE, _KNOWN_LINE = 26.0, 10.0
# Following a mode takes time, so it must lower the error's variance by about this share.
_LEAST_GAIN = 0.01
# Slower swings are sweeps, which may stop at any time. Near the top, the track is aliased.
_LOWEST_HERTZ, _FEWEST_CYCLES, _HIGHEST_SHARE = 1.0, 6, 0.7
# Peaks closer than this share of their frequency are one line, which may be drifting.
SAME_LINE = 0.02


@dataclass(frozen=True)
class MotionFit:
    spectrum: Spectrum
    slow: Slow
    pivot: float
    """A smooth motion's level is that of a wander with the same density at this ω."""
    values: Floats
    middles: Floats
    """Of the priors."""
    knows_corner: bool = False
    evidence: float = -math.inf
    diffusion_error: float = math.inf
    """The standard error of ln(diffusion)."""

    @property
    def floor(self) -> Floats:
        return np.exp(self.values[_FLOOR:_LEVEL])

    @property
    def places(self) -> Floats:
        return self.values[_LINES + _PLACE :: _PER_LINE]

    @property
    def bandwidth(self) -> float:
        """Roughly that of the filter for the slow motion, in radians a second."""
        return math.exp(self.values[_LEVEL] / 2) / math.sqrt(self.floor.mean())

    @property
    def dynamics(self) -> Dynamics:
        (free, bent, _), seconds = self.slow.value, self.spectrum.seconds
        level, corner = np.exp(self.values[_LEVEL:_LINES]).tolist()
        level *= self.pivot ** (2 * free - 2) * (self.pivot**2 + free * corner**2) ** bent
        lines = []
        for place, width, *power in self.values[_LINES:].reshape(-1, _PER_LINE).tolist():
            rms = math.exp(power[0] / 2), math.exp(power[1] / 2) * (self.spectrum.dims - 1)
            lines.append(Line(place / (2 * math.pi), rms, (math.exp(width) + 1 / seconds) / place))
        is_smooth, mean = self.slow is Slow.SMOOTH, self.spectrum.mean
        return Dynamics(math.sqrt(level), corner * bent, mean, is_smooth, tuple(sorted(lines)))

    def density(self, turns: Floats, values: Floats) -> tuple[Floats, Floats]:
        """By axis and ω, and its slopes by parameter, axis and ω."""
        (free, bent, _), slopes = self.slow.value, np.zeros((len(values), 2, len(turns)))
        corner, squares, pivot = math.exp(2 * values[_CORNER]), turns**2, self.pivot**2
        bend = ((pivot + free * corner) / (squares + corner)) ** bent
        slopes[_LEVEL] = slow = math.exp(values[_LEVEL]) / pivot * (pivot / squares) ** free * bend
        turn = free / (pivot + corner) - 1 / (squares + corner)
        slopes[_CORNER] = 2 * bent * slow * corner * turn
        slopes[_FLOOR, 0], slopes[_FLOOR + 1, 1] = np.exp(values[_FLOOR:_LEVEL])
        total = slow + slopes[_FLOOR] + slopes[_FLOOR + 1]
        for first in range(_LINES, len(values), _PER_LINE):
            place, own_width = values[first + _PLACE], math.exp(values[first + _WIDTH])
            # No line looks narrower than the record is long.
            width, apart = own_width + 1 / self.spectrum.seconds, turns - place
            near, image = 1 / (apart**2 + width**2), 1 / ((turns + place) ** 2 + width**2)
            power = np.exp(values[first + _POWER : first + _PER_LINE, None])
            line = power * (width * (near + image))
            slopes[first + _PLACE] = power * (2 * width * apart * near**2)
            slopes[first + _WIDTH] = own_width * (line / width - power * (2 * (width * near) ** 2))
            slopes[first + _POWER, 0], slopes[first + _POWER + 1, 1] = line
            total += line
        return total, slopes

    def moving(self, slow: Slow, relaxation: float | None) -> "MotionFit":
        """A start for another kind of slow motion, from a free wander."""
        values, middles, seconds = self.values.copy(), self.middles.copy(), self.spectrum.seconds
        pivot = max(self.bandwidth, 4 * np.pi / seconds)
        values[_CORNER] = middles[_CORNER] = math.log(relaxation or pivot / 4)
        if slow is Slow.RELAXING and not relaxation:
            # Midway between the slowest that could show, and the quickest that is worth following.
            middles[_CORNER] = math.log(math.sqrt(self.spectrum.size / 4) / seconds)
        return MotionFit(self.spectrum, slow, pivot, values, middles, relaxation is not None)

    def with_line(self, place: float, width: float, power: Floats) -> "MotionFit":
        line = [place, math.log(width), *np.log(power)]
        usual = [place, math.log(_USUAL_DAMPING * place), *[math.log(power.mean())] * 2]
        values, middles = np.append(self.values, line), np.append(self.middles, usual)
        return replace(self, values=values, middles=middles)

    def refined(self) -> "MotionFit":
        """By Fisher's scoring with Levenberg's restraint, and with Laplace's evidence."""
        bands, values = self.spectrum.bands(self.places), self.values
        precision = np.array(_SPREADS + _LINE_SPREADS * len(self.places)) ** -2.0
        precision[_CORNER] *= 1e6 if self.knows_corner else 1
        places, widths = (slice(_LINES + at, None, _PER_LINE) for at in (_PLACE, _WIDTH))

        def weigh(values: Floats) -> tuple[float, Floats, Floats]:
            total, slopes = self.density(bands.turns, values)
            misfit = float((bands.counts * (bands.power / total + np.log(total))).sum())
            misfit += float(np.sum(precision * (values - self.middles) ** 2))
            return -0.5 * misfit, total, slopes

        best, total, slopes = weigh(values)
        curvature, restraint = np.diag(precision), 1.0
        for _ in range(_ITERATIONS):
            weights = np.sqrt(bands.counts / 2) / total
            scores = (slopes * weights).reshape(len(values), -1)
            slope = scores @ (weights * (bands.power - total)).ravel()
            slope -= precision * (values - self.middles)
            scales = np.ones(len(values))
            scales[places] = np.exp(values[widths]) + 1 / self.spectrum.seconds
            curvature = scores @ scores.T + np.diag(precision + 1e-3 / scales**2)
            step = np.linalg.solve(curvature + np.diag(restraint / scales**2), slope)
            if slope @ step < _CONVERGED:
                break
            trial = values + step / max(np.abs(step / scales).max() / _LONGEST_STEP, 1.0)
            trial[places] = np.maximum(trial[places], self.middles[places] / 2)
            trial[widths] = np.minimum(trial[widths], np.log(_MOST_DAMPING * trial[places]))
            if (result := weigh(trial))[0] > best:
                values, (best, total, slopes), restraint = trial, result, restraint / 3
            else:
                restraint = 8 * restraint + 1
        spread = np.linalg.inv(curvature)[_LEVEL:_LINES, _LEVEL:_LINES]
        evidence = best + 0.5 * np.linalg.slogdet(spread * precision[_LEVEL:_LINES])[1]
        evidence -= self.slow.value[2] + self.least_gain() * (self.slow is Slow.SMOOTH)
        error = math.sqrt(spread[0, 0]) / 2
        return replace(self, values=values, evidence=float(evidence), diffusion_error=error)

    def without_kinks(self) -> "MotionFit":
        """They would be taken for a livelier velocity."""
        unit = np.pi / self.spectrum.seconds
        count = min(int(2 * self.pivot / unit), self.spectrum.size)
        density = self.density(unit * np.arange(1.0, count + 1), self.values)[0]
        refitted = replace(self, spectrum=self.spectrum.without_kinks(density)).refined()
        return replace(refitted, evidence=self.evidence)

    def least_gain(self) -> float:
        # Bright frames have next to no floor, but no filter is quicker than they come.
        memories = min(self.bandwidth * self.spectrum.seconds, 2 * self.spectrum.size)
        return _LEAST_GAIN * memories * self.spectrum.dims / 2


class Beliefs(NamedTuple):
    """What is known before the fit."""

    kinds: Sequence[Slow]
    diffusion: float
    """The usual one, for a wander."""
    relaxation: float | None
    lines: Sequence[Line]
    finds_lines: bool
    """If so, `lines` only need less evidence than new ones. If not, they are all that there are."""


def fit_motion(spectrum: Spectrum, known: Beliefs) -> list[MotionFit]:
    """A fit for each kind of slow motion, the most probable first."""
    wander = _plain_wander(spectrum, known.diffusion)
    for line in () if known.finds_lines else known.lines:
        wander = wander.with_line(line.pole.imag, -line.pole.real, np.square(line.rms) + 1e-12)
    wander = wander.refined()
    fits = [wander.moving(kind, known.relaxation).refined() for kind in known.kinds]
    peaks = _peaks(spectrum, wander.floor) if known.finds_lines else None
    while peaks is not None:
        best = max(fits, key=lambda fit: fit.evidence)
        place, width, power, evidence = _tallest(peaks, best)
        is_known = any(abs(place / line.pole.imag - 1) < SAME_LINE for line in known.lines)
        needed = (_KNOWN_LINE if is_known else _NEW_LINE) + best.least_gain() / 2
        if evidence < needed / 3 or len(best.places) == MAX_LINES:
            break
        trials = [fit.with_line(place, width, power).refined() for fit in fits]
        if max(fit.evidence for fit in trials) < best.evidence + needed:
            break
        fits = trials
    best, *others = sorted(fits, key=lambda fit: -fit.evidence)
    if best.slow is Slow.SMOOTH:
        best = best.without_kinks()
    return [best, *others]


def _plain_wander(spectrum: Spectrum, usual: float) -> MotionFit:
    """The best of a coarse grid of diffusions."""
    bands, size = spectrum.bands(np.zeros(0)), spectrum.size
    floor = spectrum.between(np.array([size // 2]), np.array([size])).power
    levels = usual**2 * np.geomspace(1e-10, 1e4, 29)
    totals = floor + levels[:, None, None] / bands.turns**2
    misfits = (bands.counts * (bands.power / totals + np.log(totals))).sum(axis=(1, 2))
    values = np.log(np.append(floor, [levels[int(misfits.argmin())], 1.0]))
    middles = np.log([*floor[:, 0], usual**2, 1.0])
    return MotionFit(spectrum, Slow.FREE, 1.0, values, middles)


def _peaks(spectrum: Spectrum, floor: Floats) -> Bands:
    """Bands of every width that stand far enough above the floor to be a line."""
    lowest = 2 * max(_FEWEST_CYCLES, _LOWEST_HERTZ * spectrum.seconds)
    excess = (spectrum.summed / floor[:, None]).mean(axis=0)
    firsts, ends = [], []
    for width in (2 * 4 ** np.arange(6)).tolist():
        first = int(max(lowest, width / _MOST_DAMPING))
        starts = np.arange(first, int(_HIGHEST_SHARE * spectrum.size) - width, width // 2)
        is_tall = excess[starts] - excess[starts + width] > width + 4 * math.sqrt(width)
        firsts.append(starts[is_tall])
        ends.append(starts[is_tall] + width)
    return spectrum.between(np.concatenate(firsts), np.concatenate(ends))


def _tallest(peaks: Bands, fit: MotionFit) -> tuple[float, float, Floats, float]:
    """The place, width, power and log-likelihood ratio of the peak that `fit` explains least."""
    total, seconds = fit.density(peaks.turns, fit.values)[0], fit.spectrum.seconds
    ratios = np.maximum(peaks.power / total, 1.0)
    evidence = peaks.counts * (ratios - 1 - np.log(ratios)).sum(axis=0) / 2
    spans, places = 2 * peaks.counts / fit.spectrum.dims / seconds, fit.places[:, None]
    evidence *= (np.abs(peaks.turns - places) > SAME_LINE * places + np.pi * spans).all(axis=0)
    if not len(evidence):
        return 0.0, 0.0, np.zeros(2), 0.0
    best = evidence.argmax()
    power = (ratios[:, best] - 0.9) * total[:, best] * spans[best]
    return float(peaks.turns[best]), float(spans[best]), power, float(evidence[best])
