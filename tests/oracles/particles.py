"""A bootstrap particle filter, which stands for the Bayes optimum."""

import numba
import numpy as np

_compiled = numba.njit(cache=True, fastmath=True, error_model="numpy")


@_compiled
def _falloff(u):
    """exp(−u) to 10⁻⁶ of its peak. Unlike a call to the C library, it runs in vector lanes."""
    small = min(u, 40.0) / 64
    value = 1 - small * (1 - small / 2 * (1 - small / 3 * (1 - small / 4)))
    for _ in range(6):
        value *= value
    return value


@_compiled
def _move(cloud, decay, spread, draws):
    for j in range(len(cloud)):
        cloud[j] = decay * cloud[j] + spread * draws[j]


@_compiled
def _weigh(xs, ys, weight, x, y, peak, sigma2):
    """Returns the mean, the share of the particles that are effective, and the event's odds."""
    total = squares = mean_x = mean_y = 0.0
    for j in range(len(weight)):
        weight[j] *= 1 + peak * _falloff(((x - xs[j]) ** 2 + (y - ys[j]) ** 2) / (2 * sigma2))
        total, squares = total + weight[j], squares + weight[j] ** 2
        mean_x, mean_y = mean_x + weight[j] * xs[j], mean_y + weight[j] * ys[j]
    for j in range(len(weight)):
        weight[j] /= total
    return mean_x / total, mean_y / total, total**2 / squares / len(weight), total


@_compiled
def _resample(xs, ys, weight, mark):
    count, old_x, old_y = len(weight), xs.copy(), ys.copy()
    parent, reached = 0, weight[0]
    for j in range(count):
        while reached < (j + mark) / count and parent < count - 1:
            parent += 1
            reached += weight[parent]
        xs[j], ys[j] = old_x[parent], old_y[parent]
    for j in range(count):
        weight[j] = 1 / count


@_compiled
def _radius(xs, ys, x, y):
    radius = 0.0
    for j in range(len(xs)):
        radius = max(radius, abs(xs[j] - x), abs(ys[j] - y))
    return radius


@_compiled
def _filter(t, xy, grid, noise, chance, xs, ys, weight, out, sigma2, peak, diffusion, tau):
    """All places are measured from the centre. Returns the sum of the events' log odds."""
    reach = np.sqrt(2 * sigma2 * np.log(max(peak, 1.0) * 1e5))
    row, then, x, y, radius = 0, t[0], 0.0, 0.0, 3.0
    log_odds = 0.0
    for i in range(len(t) + 1):
        while row < len(grid) and (i == len(t) or grid[row] < t[i]):
            decay = np.exp(-(grid[row] - then) / tau)
            out[row, 0], out[row, 1] = decay * x, decay * y
            row += 1
        if i == len(t):
            break
        gap = t[i] - then
        drift = 5 * diffusion * np.sqrt(gap) + max(abs(x), abs(y)) * gap / tau
        if max(abs(xy[i, 0] - x), abs(xy[i, 1] - y)) > radius + reach + drift:
            continue
        decay = np.exp(-gap / tau)
        spread = diffusion * np.sqrt(gap if tau > 1e30 else tau / 2 * (1 - decay**2))
        first = int(chance[i, 0] * (len(noise) - 2 * len(xs)))
        _move(xs, decay, spread, noise[first:])
        _move(ys, decay, spread, noise[first + len(xs) :])
        x, y, effective, odds = _weigh(xs, ys, weight, xy[i, 0], xy[i, 1], peak, sigma2)
        then, radius, log_odds = t[i], _radius(xs, ys, x, y), log_odds + np.log(odds)
        if effective < 0.5:
            _resample(xs, ys, weight, chance[i, 1])
    return log_odds


def bayes_error(scene, run, t_ns, particles=1000):
    """The RMS error per axis at `t_ns`, given the true settings and a start on the spot."""
    means = _run_filter(scene, run, t_ns, particles)[0]
    return np.sqrt(np.mean((scene.centre + means - run.truth(t_ns)) ** 2))


def bayes_evidence(scene, run, particles=1000):
    """The log-likelihood ratio of the true scene over its background alone."""
    return _run_filter(scene, run, np.zeros(0), particles)[1] - scene.signal * run.t[-1]


def _run_filter(scene, run, t_ns, particles):
    events, rng = run.events, np.random.default_rng(0)
    noise, means = rng.standard_normal(2**20), np.empty((len(t_ns), 2))
    sigma2 = scene.sigma**2 + scene.whole_pixels / 12
    log_odds = _filter(
        events["t"] * 1e-9,
        np.column_stack([events["x"], events["y"]]) - scene.centre,
        t_ns * 1e-9,
        noise - noise.mean(),
        rng.random((len(events), 2)),
        *0.5 * rng.standard_normal((2, particles)),
        np.full(particles, 1 / particles),
        means,
        sigma2,
        scene.signal * scene.side**2 / (2 * np.pi * sigma2 * scene.background),
        float(scene.diffusion),
        min(float(scene.tau), 1e99),
    )
    return means, log_odds
