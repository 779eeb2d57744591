"""Scenes in turbulence, and the centroid that they are measured against."""

from typing import NamedTuple

import numba
import numpy as np

from photonlock.core import State, Tracker, make_events
from photonlock.hardware.settings import SourceSettings
from photonlock.hardware.simulator.array import SimulatedArray
from tests.oracles.light import SIZE_ONLY, flat
from tests.oracles.rig import Rig
from tests.oracles.scenes import Run

SIDE, DIFFRACTION, BACKGROUND, WINDS = 40, 1.7, 20_000, (10, 19)
DETECTOR = {"width": SIDE, "height": SIDE}


def simulated(strength, rate, seconds=4, seed=0, detector=DETECTOR, **more):
    light = {"turbulence": strength, "signal_rate": rate, "background_rate": BACKGROUND} | more
    settings = SourceSettings.parse({"detector": detector, "simulation": light | {"seed": seed}})
    events = SimulatedArray(settings, (parts := []).append).advance(round(seconds * 1e9))
    truth = np.concatenate(parts)
    return Run(events, None, truth["t"] * 1e-9, np.column_stack([truth["x"], truth["y"]]))


def against_the_centroid(run):
    """Over the second half: our error, that over the centroid's, our bar over it, and the lock."""
    rows = Tracker({"detector": DETECTOR}, 0.001).feed(run.events)
    error = run.rms(rows := rows[len(rows) // 2 :])
    bar, locked = np.mean([rows["var_x"], rows["var_y"]]) ** 0.5, rows["state"] == State.LOCKED
    return error, error / centroid_error(run, rows["t"]), bar / error, locked.mean()


class Turbulent(NamedTuple):
    """A beam for `Rig`, whose detector is larger. The background is as dense."""

    strength: float
    rate: float

    def but(self, whole_pixels):
        return self

    def run(self, seconds, seed):
        spot = simulated(*self, seconds, seed, SIZE_ONLY, background_rate=0, whole_pixels=False)
        events = np.r_[spot.events, flat(BACKGROUND * (64 / SIDE) ** 2, 0, seconds, seed)]
        order = np.argsort(events["t"], kind="stable")
        return Run(events[order], order < len(spot.events), spot.t, spot.path)

    def against_the_integrator(self, seconds, seed):
        rig = Rig(self, seconds, seed).close_loop()
        best = rig.best_integrator((3.0, 5.0, 8.0, 12.0, 17.0), (0.4, 0.45, 0.5))
        return rig.residual(), rig.residual() / best, rig.controller.faults


def by_hcipy(strength, rate, seconds, seed=0, step=0.002):
    """The same kind of scene, with none of our optics."""
    import hcipy

    pupil = hcipy.make_pupil_grid(32)
    aperture, rng = hcipy.make_circular_aperture(1)(pupil), np.random.default_rng(seed)
    pixels = hcipy.make_uniform_grid([2 * SIDE] * 2, SIDE / DIFFRACTION)
    focus = hcipy.FraunhoferPropagator(pupil, pixels)
    turbulence = hcipy.Cn_squared_from_fried_parameter(1 / strength, 1) / len(WINDS)
    layers = [
        hcipy.InfiniteAtmosphericLayer(pupil, turbulence, 40, velocity, seed=seed + number)
        for number, velocity in enumerate(np.diag(WINDS).astype(float))
    ]
    times, tilts, images = np.arange(step / 2, seconds, step), [], []
    for t in times:
        for layer in layers:
            layer.evolve_until(t)
        phase = sum(layer.phase_for(1) for layer in layers) * aperture
        tilts.append([phase @ axis / (aperture @ axis**2) / (2 * np.pi) for axis in pupil.coords])
        wave = hcipy.Wavefront(aperture * np.exp(1j * phase), 1)
        images.append(focus(wave).power.reshape(SIDE, 2, SIDE, 2).sum((1, 3)) / wave.total_power)
    counts = rng.poisson((rate * np.array(images) + BACKGROUND / SIDE**2) * step)
    frame, y, x = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    order = np.argsort(t := (frame + rng.random(len(frame))) * step)
    path = (SIDE - 1) / 2 + DIFFRACTION * np.array(tilts)
    return Run(make_events(t[order], x[order], y[order]), None, times, path)


def centroid_error(run, times):
    """That of a running centroid in a round window, with the best radius and gain."""
    t, x, y = (run.events[name].copy() for name in "txy")
    truth, rate = run.truth(times), len(t) / (t[-1] - t[0]) * 1e9
    return min(
        np.sqrt(np.mean((_running(t, x, y, run.path[0], radius, gain, times) - truth) ** 2))
        for radius in (2.0, 3.0, 4.5, 6.0, 8.0, 11.0, 14.0, 18.0)
        for gain in np.geomspace(100, 6400, 7) / rate
    )


@numba.njit(cache=True)
def _running(t, x, y, start, radius, gain, times):
    out, row, (at_x, at_y) = np.empty((len(times), 2)), 0, start
    for i in range(len(t)):
        while row < len(times) and times[row] < t[i]:
            out[row], row = (at_x, at_y), row + 1
        if (x[i] - at_x) ** 2 + (y[i] - at_y) ** 2 < radius**2:
            at_x, at_y = at_x + gain * (x[i] - at_x), at_y + gain * (y[i] - at_y)
    out[row:, 0], out[row:, 1] = at_x, at_y
    return out
