"""The ensemble Kushner-Stratonovich-Poisson filter's steps.

Element k counts at the rate λₖ(x). For counts ΔYₖ in a time Δt, each particle moves by

    Σₖ Gₖ (ΔYₖ − (λₖ(xᵢ) + mean λₖ) Δt / 2),   Gₖ = cov(x, λₖ) / mean λₖ.

With λₖ(xᵢ) alone in the innovation, the ensemble shrinks twice as fast as the posterior does.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Point
from ..compiler.jit import in_python, inlined, vectorised
from ..errors import PhotonlockError
from ..model.design import Design
from ..model.lookup import packed_outlines
from ..model.mask import Mask
from ..model.parameters import Model
from ..model.propagation import factorise, step_over, write_propagator
from ..model.shares import ShareTable, share_table
from ..settings import Settings
from ..settings.layout import layout_of
from .evidence import Evidence, correct_modes
from .gate_box import leading_variance
from .steps import seed

# The variance that a learnt log rate gains per photon. It settles to within about 6%.
_RATE_DRIFT = 1e-5
# Keeps the gain finite when an element with no dark counts fires far from every particle.
LEAST_DARK_SHARE = 1e-6
_SPARE_NORMALS = 2**15
_MOST_STEPS = 64
NEAR = 3.5
# Darkness pushes the particles off the array, where they would explain it for ever.
LEAST_VISIBLE = 0.25


class Elements(NamedTuple):
    table: ShareTable
    outlines: Floats
    centres: Floats
    areas: Floats
    """As shares of the live `area`."""
    area: float
    dark: Floats
    """Each one's background rate. It is kept up to date if it is learnt."""
    is_masked: NDArray[np.bool_]
    best_share: float
    """The most of the spot that the array ever counts."""

    @classmethod
    def of(cls, settings: Settings, spot: Floats) -> "Elements":
        detector = settings.detector
        try:
            layout = layout_of(detector)
        except ValueError as error:
            raise PhotonlockError(f'tracker.estimator = "ensemble": {error}') from None
        is_masked = Mask(detector).covers(*(layout.centres + 0.5).astype(np.int64).T)
        table = share_table(layout, spot, detector.dims)
        efficiencies = np.array(detector.efficiencies or 1.0) * ~is_masked
        table = table._replace(shares=table.shares * efficiencies)
        if (best_share := float(table.shares.sum(axis=2).max())) == 0:
            raise PhotonlockError("the layout is empty: every element is masked or blind")
        by_area = (settings.background.rate or 0.0) * layout.areas / layout.areas.sum()
        dark = np.array(detector.dark_rates or by_area) * ~is_masked
        area = float(layout.areas @ ~is_masked)
        outlines, areas = packed_outlines(layout), layout.areas * ~is_masked / area
        return cls(table, outlines, layout.centres, areas, area, dark, is_masked, best_share)


def information_at(elements: Elements, rate: float, place: Floats) -> float:
    """What a spot there says of its position along the better axis, per px² and second."""
    table, most = elements.table, 0.0
    column, row = (in_python(locate)(table, axis, place[axis])[0] for axis in range(2))
    here = rate * table.shares[row, column]
    for axis, there in enumerate((table.shares[row, column + 1], table.shares[row + 1, column])):
        slopes = (rate * there - here) / table.spacing[axis]
        most = max(
            most, float(np.sum(slopes**2 / (here + elements.dark + LEAST_DARK_SHARE * rate)))
        )
    return most


class Cloud(NamedTuple):
    """The particles, and room to work on them."""

    states: Floats
    """A column for each. The rows are the motion's states, then any that are learnt."""
    before: Floats
    signal: Floats
    """The signal rate on each element for each particle."""
    mean_signal: Floats
    gains: Floats
    moments: Floats
    propagator: Floats
    normals: Floats
    """Drawn once. A stretch from a random offset costs far less than fresh draws."""
    random: NDArray[np.uint64]
    rate_row: int
    dark_row: int
    """Each is −1 if that rate is given. The first is the log of all the rates that are learnt, and
    the second the log of background over signal. Counts can show the one without the other."""

    @classmethod
    def of(
        cls,
        design: Design,
        count: int,
        elements: int,
        learns: tuple[bool, bool],
        rng: np.random.Generator,
    ) -> "Cloud":
        rows = design.states + sum(learns)
        return cls(
            np.zeros((rows, count)),
            np.zeros((rows, count)),
            np.zeros((elements, count)),
            np.zeros(elements),
            np.zeros((rows, elements)),
            np.ones(design.rows),
            np.zeros((2 * design.states + 1, design.states)),
            rng.standard_normal(_SPARE_NORMALS + count),
            rng.integers(2**63, size=1, dtype=np.uint64),
            design.states if learns[0] else -1,
            rows - 1 if learns[1] else -1,
        )


@inlined
def take_in_count(
    design: Design,
    model: Model,
    memory: Floats,
    cloud: Cloud,
    elements: Elements,
    timing: tuple[int, int],
    fired: int,
    shift: Point,
    is_lit: bool,
) -> Evidence:
    """`timing` is the count's time, and the silence before it. Unless `is_lit`, they only drift."""
    (t, silence), score, prior = timing, (0.0, 0.0), (0.0, 0.0)
    # What a photon with no background would have pulled, to move the estimate as far.
    leverage = 1 + model.spot[0] / (leading_variance(design, memory) + 1e-300)
    # A step that expects at most one photon cannot overshoot.
    steps = 1 + int(min(model.seen_rate * silence * 1e-9, _MOST_STEPS)) * is_lit
    for left in range(steps, 0, -1):
        gap = (t - model.t) // left
        move(design, model, memory, cloud, gap)
        model.t += gap
        counted = illuminate(design, model, cloud, elements.table, shift)
        if cloud.dark_row >= 0:
            model.background_density = _darken(cloud, elements) / elements.area
        model.seen_rate = model.signal_rate * elements.best_share
        model.visible = max(counted / model.seen_rate, LEAST_VISIBLE)
        prior = _position(design, cloud)
        if is_lit:
            correct(model, cloud, elements.dark, silence * 1e-9 / steps, fired if left == 1 else -1)
        x, y = _position(design, cloud)
        x, y = leverage * (x - prior[0]), leverage * (y - prior[1])
        correct_modes(model, (x, y), 1.0)
        score = score[0] + x, score[1] + y
    summarise(design, cloud)
    seed(design, memory, cloud.moments)
    odds = cloud.mean_signal[fired] / (elements.dark[fired] + LEAST_DARK_SHARE * model.signal_rate)
    chance, (off_x, off_y) = odds / (1 + odds), _innovation(cloud, elements, fired)
    pull, seconds = (
        (chance * off_x, chance * off_y),
        min(silence * 1e-9, _MOST_STEPS / model.seen_rate),
    )
    sight = _net_light(design, model, cloud, elements, shift, seconds, fired)
    odds /= elements.best_share
    squares = score[0] ** 2 + score[1] ** 2
    sharpness = squares / (design.dims * model.spot[0]) * (1 - 1 / leverage)
    return Evidence(
        t, chance, chance**2, pull, squares, 0.0, prior, score, sharpness, odds, 0.0, sight
    )


@inlined
def _position(design: Design, cloud: Cloud) -> Point:
    return _mean(cloud.states[0]), _mean(cloud.states[1]) if design.dims == 2 else 0.0


@inlined
def move(design: Design, model: Model, memory: Floats, cloud: Cloud, gap: int) -> None:
    """Carry each particle over `gap` nanoseconds, exactly as the motion model says."""
    size, states, parts = design.states, cloud.states, cloud.propagator
    write_propagator(design, model, memory, step_over(design, model, memory, gap), parts)
    factorise(parts[size:], size)
    count = states.shape[1]
    for row in range(size):
        for index in range(count):
            cloud.before[row, index] = states[row, index]
            states[row, index] = parts[2 * size, row]
    for column in range(size):
        noise = cloud.normals[_random_offset(cloud) :][:count]
        bias = _mean(noise)
        for row in range(size):
            _add(states[row], parts[row, column], cloud.before[column], 0.0)
            _add(states[row], parts[size + row, column], noise, -bias)
    for row in range(size, len(states)):
        noise = cloud.normals[_random_offset(cloud) :][:count]
        photons = min(model.signal_rate * gap * 1e-9, 100.0)
        _add(states[row], math.sqrt(_RATE_DRIFT * photons), noise, -_mean(noise))


@inlined
def illuminate(
    design: Design, model: Model, cloud: Cloud, table: ShareTable, shift: Point
) -> float:
    """Work out each particle's light on each element. Returns the mean signal rate counted."""
    states, shares, signal = cloud.states, table.shares, cloud.signal
    learns, rates = cloud.rate_row >= 0, 0.0
    for index in range(states.shape[1]):
        rate = math.exp(states[cloud.rate_row, index]) if learns else model.signal_rate
        if cloud.dark_row >= 0:
            ratio = math.exp(states[cloud.dark_row, index])
            rate /= 1 + ratio * learns
            cloud.before[0, index] = rate * ratio
        y = states[1, index] + shift[1] if design.dims == 2 else 0.0
        column, right = locate(table, 0, states[0, index] + shift[0])
        row, lower = locate(table, 1, y)
        left, above, below = 1 - right, rate * (1 - lower), rate * lower
        for element in range(len(signal)):
            top = left * shares[row, column, element] + right * shares[row, column + 1, element]
            bottom = left * shares[row + 1, column, element]
            bottom += right * shares[row + 1, column + 1, element]
            signal[element, index] = above * top + below * bottom
        rates += rate
    if learns:
        model.signal_rate = rates / states.shape[1]
    total = 0.0
    for element in range(len(signal)):
        cloud.mean_signal[element] = _mean(signal[element])
        total += cloud.mean_signal[element]
    return total


@inlined
def _darken(cloud: Cloud, elements: Elements) -> float:
    """Put the particles' mean background in `elements`, and add the rest to each one's light."""
    rates = cloud.before[0]
    mean = _mean(rates)
    for element in range(len(elements.dark)):
        elements.dark[element] = mean * elements.areas[element]
        _add(cloud.signal[element], elements.areas[element], rates, -mean)
    return mean


@inlined
def locate(table: ShareTable, axis: int, place: float) -> tuple[int, float]:
    """The table's node before `place`, and how far it is to the next."""
    last = table.shares.shape[1 - axis] - 1
    at = (place - table.origin[axis]) / table.spacing[axis]
    at = min(at, last) if at > 0 else 0.0
    node = min(int(at), last - 1)
    return node, at - node


@inlined
def correct(model: Model, cloud: Cloud, dark: Floats, seconds: float, fired: int) -> None:
    """Take in a silence, and then a count on the element `fired` unless that is −1."""
    states, signal, mean_signal = cloud.states, cloud.signal, cloud.mean_signal
    least_dark = LEAST_DARK_SHARE * model.signal_rate
    for row in range(len(states)):
        mean, jump = _mean(states[row]), 0.0
        for element in range(len(signal)):
            covariance = _covariance(states[row], mean, signal[element], mean_signal[element])
            cloud.gains[row, element] = covariance / (
                mean_signal[element] + dark[element] + least_dark
            )
        for element in range(len(signal)):
            gain, offset = cloud.gains[row, element], mean_signal[element] + 2 * dark[element]
            _add(states[row], -0.5 * seconds * gain, signal[element], offset)
            jump += gain * (element == fired)
        for index in range(states.shape[1]):
            states[row, index] += jump


@inlined
def summarise(design: Design, cloud: Cloud) -> None:
    """Write the mean and covariance into `cloud.moments`, laid out as a column of the bank."""
    states, moments, entry = cloud.states, cloud.moments, 1 + design.states
    for row in range(design.states):
        moments[1 + row] = _mean(states[row])
    for row in range(design.states):
        for column in range(row, design.states):
            moments[entry] = _covariance(
                states[row], moments[1 + row], states[column], moments[1 + column]
            )
            entry += 1


@inlined
def _innovation(cloud: Cloud, elements: Elements, fired: int) -> tuple[float, float]:
    """The fired element's centre, less the mean centre that a signal photon would report."""
    x = y = 0.0
    total = 1e-300
    for element in range(len(cloud.mean_signal)):
        signal = cloud.mean_signal[element]
        x += signal * (elements.centres[fired, 0] - elements.centres[element, 0])
        y += signal * (elements.centres[fired, 1] - elements.centres[element, 1])
        total += signal
    return x / total, y / total


@inlined
def _net_light(
    design: Design,
    model: Model,
    cloud: Cloud,
    elements: Elements,
    shift: Point,
    seconds: float,
    fired: int,
) -> tuple[float, float, float]:
    """The count near the spot less the dark counts expected there, and its moments in x and y.

    The mirror's probe needs these. Counts weighted by their signal odds would lean towards the
    predicted place, so far on large elements that a dead mirror would seem to answer.
    """
    spot_x, spot_y = cloud.moments[1] + shift[0], (cloud.moments[2] + shift[1]) * (design.dims - 1)
    light = x = y = 0.0
    for element in range(len(elements.dark)):
        centre_x, centre_y = elements.centres[element, 0], elements.centres[element, 1]
        if (centre_x - spot_x) ** 2 + (centre_y - spot_y) ** 2 < NEAR**2 * model.spot[0]:
            net = (element == fired) - elements.dark[element] * seconds
            light, x, y = light + net, x + net * centre_x, y + net * centre_y
    return light, x, y


@inlined
def _random_offset(cloud: Cloud) -> int:
    """From a 64-bit congruence with Knuth's multiplier."""
    cloud.random[0] = cloud.random[0] * np.uint64(6364136223846793005) + np.uint64(1)
    return int(np.int64(cloud.random[0] >> np.uint64(40))) % _SPARE_NORMALS


@inlined
def _add(target: Floats, scale: float, values: Floats, offset: float) -> None:
    if scale != 0:
        for index in range(len(target)):
            target[index] += scale * (values[index] + offset)


@vectorised
def _mean(values: Floats) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total / len(values)


@vectorised
def _covariance(first: Floats, first_mean: float, second: Floats, second_mean: float) -> float:
    total = 0.0
    for index in range(len(first)):
        total += (first[index] - first_mean) * (second[index] - second_mean)
    return total / len(first)
