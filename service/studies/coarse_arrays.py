"""The ensemble filter on a quadrant cell and a 23-element array, against the alternatives."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.compiler.jit import compiled, inlined
from ...core.estimators.particles import locate
from ...core.events import SECOND, Events
from ...core.model.lookup import elements_at, packed_outlines
from ...core.model.shares import share_table
from ...core.settings.layout import layout_of
from ...core.tracker import Tracker
from ...hardware.settings import SourceSettings
from ...hardware.simulator.array import SimulatedArray
from . import Study
from .monte_carlo import MonteCarlo
from .results import Quantity, Sweep, mean, ratio

# The layout and the diffusion. The spot strays by 0.3 and 0.6 of an element, RMS per axis.
ARRAYS = {"quadrant cell": ("quadrant", 0.6), "23 hexagons": ("hexagonal", 1.2)}
ENSEMBLE, LEARNING, OPTIMUM = "ensemble", "ensemble, rate learnt", "particle filter"
BANK, FORMULA = "bank", "quadrant formula"

_FILTERS: tuple[str, ...] = ENSEMBLE, LEARNING, OPTIMUM, BANK
_SIGMA, _RATE, _TAU, _START_SIGMA = 1 / 3, 1000.0, 0.5, 0.1
_SECONDS, _SETTLING_SECONDS, _TICK_NS = 3, 0.3, 1_000_000
_PARTICLES = 5000
_BIN_TICKS = (3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 120)


def array_settings(layout: str, diffusion: float) -> SourceSettings:
    settings = SourceSettings.parse(
        {
            "detector": {"layout": layout},
            "spot": {"sigma": _SIGMA, "rate": _RATE},
            "background": {"rate": _RATE},
            "motion": {"diffusion": diffusion, "tau": _TAU},
        }
    )
    start = {"start": settings.detector.middle, "start_sigma": _START_SIGMA}
    return settings.updated(tracker={"estimator": "ensemble", **start})


def _trial(array: tuple[str, float], rng: np.random.Generator) -> Floats:
    """Each filter's squared error, each one's claimed variance, and then the truth's power and
    each bin width's products with the truth and with itself."""
    settings = array_settings(*array).updated(simulation={"seed": int(rng.integers(2**31))})
    blocks: list[Any] = []
    simulated = SimulatedArray(settings, lambda block: blocks.append(block.copy()))
    events, truth = simulated.advance(_SECONDS * SECOND), np.concatenate(blocks)
    truth = truth[(truth["t"] >= _SETTLING_SECONDS * SECOND) & (truth["t"] < events["t"][-1])]
    times, middle = truth["t"].copy(), np.array(settings.detector.middle)
    places = np.column_stack([truth["x"], truth["y"]]) - middle
    tracks = [
        _tracked(settings, events, times),
        _tracked(settings.updated(spot={"rate": None}), events, times),
        _optimal(settings, array[1], events, times, rng),
        _tracked(settings.updated(tracker={"estimator": "best-half"}), events, times),
    ]
    balances = [_balance(events, times, middle, ticks * _TICK_NS) for ticks in _BIN_TICKS]
    return np.array(
        [np.mean((track[:, :2] - middle - places) ** 2) for track in tracks]
        + [track[:, 2].mean() for track in tracks]
        + [np.mean(places**2)]
        + [np.mean(balance * places) for balance in balances]
        + [np.mean(balance**2) for balance in balances],
        np.float64,
    )


def _tracked(settings: SourceSettings, events: Events, times: Any) -> Floats:
    """x, y and the variance per axis. While there is no lock, the last estimate stands."""
    tracker = Tracker(settings, every=_TICK_NS / SECOND)
    rows = np.concatenate([tracker.feed(events), tracker.finish()])
    rows = rows[np.isfinite(rows["x"])]
    rows = rows[rows["t"].searchsorted(times, side="right") - 1]
    return np.column_stack([rows["x"], rows["y"], (rows["var_x"] + rows["var_y"]) / 2])


def _balance(events: Events, times: Any, middle: Floats, width: int) -> Floats:
    """The counts' centroid over the last `width` nanoseconds. On a quadrant cell, it is half of
    (right − left) / total."""
    offsets = np.column_stack([events["x"], events["y"]]) - middle
    sums = np.concatenate([np.zeros((1, 2)), offsets.cumsum(axis=0)])
    first, end = events["t"].searchsorted([times - width, times], side="right")
    return (sums[end] - sums[first]) / np.maximum(end - first, 1)[:, None]


def _optimal(
    settings: SourceSettings, diffusion: float, events: Events, times: Any, rng: np.random.Generator
) -> Floats:
    layout = layout_of(settings.detector)
    table = share_table(layout, _SIGMA**2 * np.eye(2), 2)
    # The total rides along as one more element.
    shares = np.dstack([table.shares, table.shares.sum(axis=2)])
    x, y = (events[axis].astype(np.float64) for axis in "xy")
    fired, dark = elements_at(packed_outlines(layout), x, y), layout.areas / layout.areas.sum()
    given = table._replace(shares=shares), dark, np.array(settings.detector.middle), diffusion
    return _weighted_particles(*given, events["t"].copy(), fired, times, rng)


@compiled
def _weighted_particles(
    table: Any,
    dark: Floats,
    middle: Floats,
    diffusion: float,
    stamps: Any,
    fired: Any,
    times: Any,
    rng: Any,
) -> Floats:
    """A bootstrap filter with the exact Poisson likelihood. `dark` is relative to the signal."""
    cloud = _START_SIGMA * rng.standard_normal((_PARTICLES, 2))
    weights, out = np.full(_PARTICLES, 1 / _PARTICLES), np.empty((len(times), 3))
    now, row, steady = stamps[0], 0, diffusion**2 * _TAU / 2
    mean_x = mean_y = variance = 0.0
    for index in range(len(stamps)):
        while row < len(times) and times[row] < stamps[index]:
            decay = math.exp((now - times[row]) * 1e-9 / _TAU)
            out[row, 0], out[row, 1] = middle[0] + decay * mean_x, middle[1] + decay * mean_y
            out[row, 2] = steady + decay**2 * (variance - steady)
            row += 1
        seconds, now = (stamps[index] - now) * 1e-9, stamps[index]
        decay = math.exp(-seconds / _TAU)
        noise = math.sqrt(steady * (1 - decay**2))
        total = mean_x = mean_y = power = crowding = 0.0
        for n in range(_PARTICLES):
            x = cloud[n, 0] = decay * cloud[n, 0] + noise * rng.standard_normal()
            y = cloud[n, 1] = decay * cloud[n, 1] + noise * rng.standard_normal()
            at = locate(table, 0, middle[0] + x), locate(table, 1, middle[1] + y)
            silence = math.exp(-_RATE * seconds * _share(table.shares, at, len(dark)))
            weight = weights[n] * silence
            weight *= _share(table.shares, at, fired[index]) + dark[fired[index]]
            weights[n], total, crowding = weight, total + weight, crowding + weight**2
            mean_x, mean_y = mean_x + weight * x, mean_y + weight * y
            power += weight * (x * x + y * y)
        mean_x, mean_y = mean_x / total, mean_y / total
        variance = (power / total - mean_x**2 - mean_y**2) / 2
        for n in range(_PARTICLES):
            weights[n] /= total
        if total**2 < crowding * _PARTICLES / 2:
            cloud = _resampled(cloud, weights, rng.random())
    return out


@inlined
def _share(shares: Any, at: Any, element: int) -> float:
    (column, right), (row, lower) = at
    top = (1 - right) * shares[row, column, element] + right * shares[row, column + 1, element]
    bottom = (1 - right) * shares[row + 1, column, element]
    return (1 - lower) * top + lower * (bottom + right * shares[row + 1, column + 1, element])


@compiled
def _resampled(cloud: Floats, weights: Floats, phase: float) -> Floats:
    """Systematic resampling. It leaves `weights` equal."""
    chosen, source, reached = np.empty_like(cloud), 0, weights[0]
    for n in range(len(cloud)):
        while reached < (n + phase) / len(cloud) and source < len(cloud) - 1:
            source += 1
            reached += weights[source]
        chosen[n, 0], chosen[n, 1] = cloud[source, 0], cloud[source, 1]
    for n in range(len(cloud)):
        weights[n] = 1 / len(cloud)
    return chosen


def sweeps(monte_carlo: MonteCarlo) -> Iterator[Sweep]:
    outcomes = monte_carlo.repeat("coarse-arrays", _trial, list(ARRAYS.values()))
    errors, ratios = ({method: [] for method in (*_FILTERS, FORMULA)} for _ in range(2))
    spreads, notes, count = {method: [] for method in _FILTERS}, [], len(_FILTERS)
    for name, outcome in zip(ARRAYS, outcomes, strict=True):
        filters, claimed, power, products = np.split(outcome.T, [count, 2 * count, 2 * count + 1])
        squared = dict(zip(_FILTERS, filters, strict=True))
        for method, variances in zip(_FILTERS, claimed, strict=True):
            spreads[method].append(ratio(variances, squared[method]).root())
        with_truth, with_itself = np.split(products, 2)
        gains = (with_truth.mean(axis=1) / with_itself.mean(axis=1))[:, None]
        misses = power - 2 * gains * with_truth + gains**2 * with_itself
        best = int(misses.mean(axis=1).argmin())
        squared[FORMULA] = misses[best]
        notes.append(f"Best formula on {name}: {_BIN_TICKS[best]} ms, gain {gains[best, 0]:.2f}.")
        for method, per_run in squared.items():
            errors[method].append(mean(per_run).root())
            ratios[method].append(ratio(per_run, squared[OPTIMUM]).root())
    quantities = [
        Quantity("RMS error (elements)", errors),
        Quantity("error / particle filter's", ratios, ideal=1),
        Quantity("claimed spread / error", spreads, ideal=1),
    ]
    title = "A few large elements"
    yield Sweep("coarse-arrays", title, "array", list(ARRAYS), quantities, notes=notes)


STUDY = Study(sweeps, default_runs=20)
