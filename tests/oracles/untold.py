"""A filter that is told every setting but the centre, which it has to find from the photons.

It keeps one round Gaussian over the position and the centre. That is as good as Bayes when the
error is well under the spot's width, which is when the centre matters.
"""

import numba
import numpy as np


@numba.njit(cache=True)
def _filter(t, xy, grid, out, sigma2, peak, diffusion, tau):
    scatter = diffusion**2 * tau / 2
    offset, centre, then, row = np.zeros(2), np.zeros(2), 0.0, 0
    var_offset, cross, var_centre = scatter, 0.0, sigma2 / 4
    for i in range(len(t) + 1):
        while row < len(grid) and (i == len(t) or grid[row] < t[i]):
            out[row] = centre + np.exp(-(grid[row] - then) / tau) * offset
            row += 1
        if i == len(t) or max(abs(xy[i, 0] - centre[0]), abs(xy[i, 1] - centre[1])) ** 2 > 40 * (
            sigma2 + scatter
        ):
            continue
        decay, then = np.exp(-(t[i] - then) / tau), t[i]
        offset *= decay
        var_offset, cross = scatter + decay**2 * (var_offset - scatter), decay * cross
        with_offset, with_centre = var_offset + cross, cross + var_centre
        spread, error = with_offset + with_centre + sigma2, xy[i] - centre - offset
        distance = (error[0] ** 2 + error[1] ** 2) / spread
        odds = peak * sigma2 / spread * np.exp(-distance / 2)
        signal = odds / (1 + odds)
        offset += signal * with_offset / spread * error
        centre += signal * with_centre / spread * error
        gained = signal * (1 - (1 - signal) * distance / 2) / spread
        var_offset, cross = (
            var_offset - gained * with_offset**2,
            cross - gained * with_offset * with_centre,
        )
        var_centre -= gained * with_centre**2


def untold_error(scene, run, t_ns):
    """The RMS error per axis at `t_ns`."""
    events = run.events
    sigma2, means = scene.sigma**2 + scene.whole_pixels / 12, np.empty((len(t_ns), 2))
    peak = scene.signal * scene.side**2 / (2 * np.pi * sigma2 * scene.background)
    places = np.column_stack([events["x"], events["y"]]) - scene.centre
    _filter(
        events["t"] * 1e-9, places, t_ns * 1e-9, means, sigma2, peak, scene.diffusion, scene.tau
    )
    return np.sqrt(np.mean((scene.centre + means - run.truth(t_ns)) ** 2))
