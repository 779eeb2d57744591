"""The bank, slowly and obviously, in the dissertation's order: propagate, prune, branch."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm


@dataclass
class System:
    """dx = F x dt + G dW, with the spot at centre + H x."""

    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    centre: np.ndarray
    R: np.ndarray
    signal: float
    density: float
    mean: np.ndarray
    cov: np.ndarray

    def over(self, gap):
        n = len(self.F)
        blocks = expm(np.block([[-self.F, self.G @ self.G.T], [0 * self.F, self.F.T]]) * gap)
        transition = blocks[n:, n:].T
        return transition, transition @ blocks[:n, n:]

    def kalman(self, mean, cov, r):
        """The updated mean and covariance, the event's density and its squared distance."""
        innovation_cov = self.H @ cov @ self.H.T + self.R
        error = r - self.centre - self.H @ mean
        gain = cov @ self.H.T @ np.linalg.inv(innovation_cov)
        density, distance = normal(error, innovation_cov)
        return mean + gain @ error, cov - gain @ innovation_cov @ gain.T, density, distance

    def seen(self, mean, cov):
        return self.centre + self.H @ mean, self.H @ cov @ self.H.T


def normal(error, cov):
    distance = error @ np.linalg.solve(cov, error)
    return np.exp(-distance / 2) / np.sqrt(np.linalg.det(2 * np.pi * cov)), distance


def mixture(hypotheses):
    total = sum(w for w, _, _ in hypotheses)
    mean = sum(w * m for w, m, _ in hypotheses) / total
    cov = sum(w * (p + np.outer(m - mean, m - mean)) for w, m, p in hypotheses) / total
    return total, mean, cov


def gaps_and_positions(system, events):
    gaps = np.diff(events["t"], prepend=events["t"][0]) * 1e-9
    places = np.column_stack([events["x"], events["y"]]).astype(float)[:, : len(system.H)]
    return zip(gaps, places, strict=True)


def prune(bank, fold_above):
    noise, signal = bank[: len(bank) // 2], bank[len(bank) // 2 :]
    masses = [sum(w for w, _, _ in half) for half in (noise, signal)]
    if min(masses) > fold_above * sum(masses):
        return [mixture(twins) for twins in zip(noise, signal, strict=True)]
    return signal if masses[1] > masses[0] else noise


def best_half(
    system,
    events,
    depth=3,
    fold_above=0.001,
    gate=0.001,
    weights="exact",
    prune=prune,
    weight_floor=0,
):
    """Yield the position's mean and covariance after each event."""
    peak_odds = system.signal * normal(0 * system.centre, system.R)[0] / system.density
    reach = 2 * np.log(max(peak_odds, 1) / gate) if gate else np.inf
    bank = [(1.0, system.mean, system.cov)]
    for gap, r in gaps_and_positions(system, events):
        a, q = system.over(gap)
        bank = [(w, a @ m, a @ p @ a.T + q) for w, m, p in bank]
        parents = prune(bank, fold_above) if len(bank) == 2**depth else bank
        total = sum(w for w, _, _ in parents)
        parents = [(max(w / total, weight_floor), m, p) for w, m, p in parents]
        updates = [system.kalman(m, p, r) for _, m, p in parents]
        if min(distance for *_, distance in updates) < reach:
            at_mean = normal(r - system.seen(*mixture(bank)[1:])[0], system.R)[0]
            bank = []
            for (w, m, p), (new_m, new_p, density, _) in zip(parents, updates, strict=True):
                intensity = system.signal * (density if weights == "exact" else at_mean)
                bank += [(w * system.density, m, p), (w * intensity, new_m, new_p)]
            total = sum(w for w, _, _ in bank)
            bank = [(max(w / total, 1e-200), m, p) for w, m, p in bank]
        yield system.seen(*mixture(bank)[1:])


def merged_update(system, gap, r):
    """The odds, mean and covariance after one event, with S as it would be in a steady state."""
    seen, (a, q) = system.H @ system.cov @ system.H.T, system.over(gap)
    usual = system.R + seen * (1 + np.trace(seen) / np.trace(system.R))
    mean, cov = a @ system.mean, a @ system.cov @ a.T + q
    error, gain = r - system.centre - system.H @ mean, cov @ system.H.T @ np.linalg.inv(usual)
    odds = system.signal * normal(error, usual)[0] / system.density
    children = (1.0, mean, cov), (odds, mean + gain @ error, cov - gain @ usual @ gain.T)
    return odds, *mixture(children)[1:]


def knock_candidates(candidates, place, middle, spot, wander, against, contrast):
    """Rows of weight, x, y and variance, after an event that founds none."""
    after = []
    for weight, *there, spread in candidates:
        error, spread = np.subtract(place, there), spread + wander
        odds = contrast * normal(error, (spread + spot) * np.eye(2))[0]
        gain, prior = spread / (spread + spot), (1.0, np.array(there), spread * np.eye(2))
        _, mean, cov = mixture([prior, (odds, there + gain * error, (1 - gain) * prior[2])])
        is_apart = np.sum(np.subtract(there, middle) ** 2) > spot
        after.append([weight * against * (1 + odds) * is_apart, *mean, np.trace(cov) / 2])
    return np.array(after)


def reinit(system, events, depth):
    """Rerun the last `depth` events, with no pruning, from the estimate before them."""
    steps, estimates = list(gaps_and_positions(system, events)), [(system.mean, system.cov)]
    for index in range(len(steps)):
        first = max(index + 1 - depth, 0)
        bank = [(1.0, *estimates[first])]
        for gap, r in steps[first : index + 1]:
            a, q = system.over(gap)
            parents, bank = [(w, a @ m, a @ p @ a.T + q) for w, m, p in bank], []
            for w, m, p in parents:
                new_m, new_p, density, _ = system.kalman(m, p, r)
                bank += [(w * system.density, m, p), (w * system.signal * density, new_m, new_p)]
        estimates.append(mixture(bank)[1:])
        yield system.seen(*estimates[-1])


def blocks(system, events, size, diffusion):
    """One Newton step at each block's middle time. Yields the position at the block's end."""
    mean, cov, then, H = system.mean, system.cov, events["t"][0], system.H
    for block in np.split(events, len(events) // size):
        middle = (block["t"][0] + block["t"][-1]) // 2
        a, q = system.over((middle - then) * 1e-9)
        mean, cov, then = a @ mean, a @ cov @ a.T + q, middle
        place, spread = system.seen(mean, cov)
        inverse = np.linalg.inv(spread + system.R)
        errors = np.column_stack([block["x"], block["y"]])[:, : len(H)] - place
        odds = (
            np.array([normal(e, spread + system.R)[0] for e in errors])
            * system.signal
            / system.density
        )
        p = odds / (1 + odds)
        doubt = inverse @ (errors.T * p * (1 - p)) @ errors
        doubt *= min(1, 0.95 * p.sum() / np.linalg.eigvals(doubt).real.max())
        cov = np.linalg.inv(np.linalg.inv(cov) + H.T @ (p.sum() * inverse - doubt @ inverse) @ H)
        mean = mean + cov @ H.T @ inverse @ (p @ errors)
        wander = diffusion**2 * (block["t"][-1] - block["t"][0]) * 1e-9
        trend = (p * ((np.arange(size) + 0.5) / size - 0.5)) @ errors
        mean = mean + H.T @ inverse @ trend * wander / (1 + 0.1 * wander * p.sum() * inverse[0, 0])
        a, q = system.over((block["t"][-1] - middle) * 1e-9)
        yield system.seen(a @ mean, a @ cov @ a.T + q)


def kalman_filter(system, events):
    mean, cov = system.mean, system.cov
    for gap, r in gaps_and_positions(system, events):
        a, q = system.over(gap)
        mean, cov, _, _ = system.kalman(a @ mean, a @ cov @ a.T + q, r)
        yield system.seen(mean, cov)


def kalman_predictions(system, events, times):
    """The position at each of `times`, from a prior at time 0 and the events up to then."""
    mean, cov, then, out, waiting = system.mean, system.cov, 0, [], events.tolist()
    for time in times:
        while waiting and waiting[0][0] <= time:
            t, *r = waiting.pop(0)
            a, q = system.over((t - then) * 1e-9)
            mean, cov, _, _ = system.kalman(a @ mean, a @ cov @ a.T + q, np.array(r))
            then = t
        out.append(system.centre + system.H @ system.over((time - then) * 1e-9)[0] @ mean)
    return np.array(out)


def enumeration(system, events):
    """The posterior after the last event, from the joint Gaussian of each labelling in turn.

    It has no recursion in common with the bank.
    """
    n, dims = len(system.F), len(system.H)
    gaps, places = zip(*gaps_and_positions(system, events), strict=True)
    count = len(gaps)
    means, joint = [], np.zeros((count, n, count, n))
    mean, cov = system.mean, system.cov
    for i, gap in enumerate(gaps):
        a, q = system.over(gap)
        mean, cov = a @ mean, a @ cov @ a.T + q
        means.append(system.centre + system.H @ mean)
        joint[i, :, i] = cov
        for j in range(i):
            joint[i, :, j] = a @ joint[i - 1, :, j]
            joint[j, :, i] = joint[i, :, j].T
    observe = np.kron(np.eye(count), system.H)
    joint = observe @ joint.reshape(count * n, -1) @ observe.T
    errors = (np.array(places) - means).ravel()
    noisy = joint + np.kron(np.eye(count), system.R)
    hypotheses = []
    for labelling in range(2**count):
        is_signal = np.array([labelling >> i & 1 for i in range(count)], bool)
        used = np.repeat(is_signal, dims)
        block, cross = noisy[np.ix_(used, used)], joint[-dims:, used]
        weight = np.prod(np.where(is_signal, system.signal, system.density))
        gain = cross @ np.linalg.inv(block)
        hypotheses.append(
            (
                weight * normal(errors[used], block)[0],
                means[-1] + gain @ errors[used],
                joint[-dims:, -dims:] - gain @ cross.T,
            )
        )
    return mixture(hypotheses)[1:]
