"""What moves the simulated spot besides its wander: vibration, a sweep and a recorded path."""

import cmath
import math

import numpy as np

from ...core.arrays import Complexes, Floats, Ints
from ...core.compiler.jit import compiled
from ...core.events import SECOND
from ...core.model.dynamics import lines_of
from ..settings import SourceSettings


class Disturbances:
    def __init__(self, settings: SourceSettings) -> None:
        simulation, self._dims = settings.simulation, settings.detector.dims
        given = settings.motion.lines if simulation.lines is None else simulation.lines
        lines, self._sweep = lines_of(given or ()), simulation.sweep
        # A generator of its own, so that the photons are the same with and without them.
        self._rng = np.random.default_rng([simulation.seed, 2])
        self._poles = np.array([line.pole for line in lines], complex)
        self._rms = np.array([line.rms for line in lines]).reshape(-1, 2)
        self._amplitudes, self._then = self._draw(1)[0], 0
        self._path = None
        if simulation.path is not None:
            from .recorded_path import read_path

            times, places = read_path(simulation.path, simulation.path_step)
            self._path = times, (places - places.mean(axis=0)) * simulation.path_scale

    def at(self, times: Ints) -> Floats:
        """Shifts, shaped (n, 2), at rising `times` that follow those of the call before."""
        shifts, seconds = np.zeros((len(times), 2)), times / SECOND
        if len(self._poles):
            gaps, self._then = np.diff(times, prepend=self._then) / SECOND, int(times[-1])
            _shake(self._poles, self._amplitudes, gaps, self._draw(len(times)), shifts)
        for axis, (reach, period) in enumerate(self._sweep):
            shifts[:, axis] += reach * np.sin(2 * np.pi * seconds / period)
        if self._path is not None:
            known, places = self._path
            # To and fro, so that the spot does not jump at the end.
            along = known[-1] - np.abs(seconds % (2 * known[-1]) - known[-1])
            shifts += np.column_stack([np.interp(along, known, axis) for axis in places.T])
        return shifts * [1, self._dims - 1]

    def _draw(self, count: int) -> Complexes:
        """Amplitudes from the lines' steady state, by draw, line and axis."""
        parts = self._rng.standard_normal((count, *self._rms.shape, 2)) * self._rms[:, :, None]
        return parts.view(np.complex128)[..., 0]


@compiled
def _shake(
    poles: Complexes, amplitudes: Complexes, gaps: Floats, draws: Complexes, shifts: Floats
) -> None:
    for index, gap in enumerate(gaps):
        for line, pole in enumerate(poles):
            turn, fresh = cmath.exp(pole * gap), math.sqrt(-math.expm1(2 * pole.real * gap))
            for axis in range(2):
                moved = turn * amplitudes[line, axis] + fresh * draws[index, line, axis]
                amplitudes[line, axis] = moved
                shifts[index, axis] += moved.real
