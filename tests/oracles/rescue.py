"""A rescue in plain NumPy: the twin of `core/lock/rescue.py`, its map and its neighbour test."""

import math
from dataclasses import replace

import numpy as np

SIDE, WIDTH = 128, 4


def stamps():
    """For each of the map's pixels along an axis, the light of a spot in each cell."""
    at = (np.arange(SIDE)[:, None] + 0.5) / WIDTH - 0.5
    cells = np.arange(SIDE // WIDTH)
    return np.exp(-0.5 * (cells - at) ** 2) * (np.abs(cells - np.floor(at) - 0.5) < 3)


class LocalMap:
    """An odds map about `place`, on axes that make the spot round. `shift` is the mirror's."""

    def __init__(self, scene, mask, place, shift):
        spot = scene.spot + np.eye(2) / 12
        self.mask, self.contrast, self.stamps = mask, scene.contrast(), stamps()
        self.axes = np.linalg.cholesky(spot) / WIDTH
        self.corner = place - self.axes.sum(axis=1) * (SIDE - 1) / 2
        pixels = self.corner + np.indices((SIDE, SIDE)).reshape(2, -1).T @ self.axes.T + shift
        self.live = mask.is_live(*np.rint(pixels).astype(int).T).reshape(SIDE, SIDE)
        light = self.contrast * self.stamps.T @ self.live @ self.stamps / max(self.live.sum(), 1)
        cells = (np.indices(light.shape).reshape(2, -1).T + 0.5) * WIDTH - 0.5
        self.places = self.corner + cells @ self.axes.T
        seconds = 0.5 * math.sqrt(np.linalg.det(spot)) / scene.diffusion**2
        self.per_step = math.ceil(scene.signal_rate * seconds * (1 + 1 / max(light.max(), 1e-9)))
        self.left = self.per_step // 2 + 1
        astray = scene.relaxation * np.square(self.places - scene.centre).sum(axis=1)
        astray = np.minimum(astray / (2 * scene.diffusion**2), 8).reshape(light.shape)
        is_in_sight = light > 0.4 * light.max()
        self.silence = (1 + light) ** -self.per_step * np.exp(-scene.relaxation * seconds * astray)
        self.silence *= is_in_sight
        self.weights = np.exp(-astray) * is_in_sight
        near = np.exp(-0.5 * np.square((cells - (SIDE - 1) / 2) / WIDTH).sum(axis=1))
        self.odds = near.reshape(light.shape) / near.sum()

    def take_in(self, window):
        """Returns the probability of each of `places`."""
        pixels = np.linalg.solve(self.axes, window.places() - self.corner[:, None])
        is_near = np.abs(pixels - (SIDE - 1) / 2).max(axis=0) < SIDE / 2
        for x, y in np.rint(pixels.T[is_near & self.mask.passes(window.events)]).astype(int):
            if self.live[x, y]:
                self.odds *= 1 + self.contrast * np.outer(self.stamps[x], self.stamps[y])
                self.left -= 1
            if not self.left:
                self.left, self.odds = self.per_step, spread(spread(self.odds * self.silence).T).T
        self.odds /= self.odds.sum()
        chances = (self.odds * self.weights).ravel()
        return chances / chances.sum()


def spread(odds):
    padded = np.pad(odds, ((1, 1), (0, 0)), "edge")
    return (padded[:-2] + 2 * odds + padded[2:]) / 4


def may_be_a_neighbour(history, mask, scene, waypoints, origin, place):
    width, ended = scene.width(2), int(waypoints[-1]["t"])
    if math.dist(origin, place) < 3 * width:
        return False
    began, later = ended - round(256e9 / scene.signal_rate), history.count_since(ended)
    window = history.last(history.count_since(began) - later, later)
    seconds = (ended - int(window.events[0]["t"])) / 1e9 if len(window.events) else 0.0
    if scene.signal_rate * seconds < 40:
        return True
    times, known = window.events["t"] - ended, waypoints["t"] - ended
    path = np.array([np.interp(times, known, waypoints[axis]) for axis in "xy"])
    reach, offsets = math.floor(1.5 * width) + 0.5, window.places() - np.c_[list(place)]
    still = offsets, np.hypot(path[0] - place[0], path[1] - place[1]) >= 3 * width
    in_step = offsets - path + np.c_[list(origin)], np.ones(len(times), bool)
    for apart, is_open in (still, in_step):
        count = mask.passes(window.events[is_open & (np.abs(apart).max(axis=0) < reach)]).sum()
        photons = max(scene.signal_rate * seconds * is_open.mean(), 40)
        noise = scene.background_density * (2 * reach) ** 2 * seconds * is_open.mean()
        if count - noise > max(0.3 * photons, 3.5 * math.sqrt(noise)):
            return True
    return False


class Rescue:
    """It takes the product's arguments and has its methods, so a tracker can run on it."""

    def __init__(self, settings, bank, readers, history, mask, waypoints):
        self.bank, self.lock, self.window = bank, readers.lock, readers.window
        self.history, self.mask, self.path = history, mask, waypoints
        self.grid, self.diffusion_error, self.lock.cusum_to_rescue = None, 0.0, 10.0

    def stand_by(self, diffusion_error):
        model, self.grid, self.diffusion_error = self.bank.model, None, diffusion_error
        risk = np.clip((self.feared().looseness() - 0.26) / (0.36 - 0.26), 0, 1)
        risk *= model.peak_odds < 12 and not (model.modes.count or model.picture.count)
        self.lock.cusum_to_rescue = 10 - 9 * risk

    def reconsider(self, diffusion_error):
        self.diffusion_error = diffusion_error
        if self.grid is None:
            self.stand_by(diffusion_error)

    def step(self, shift):
        self.lock.wants_rescue, self.lock.cusum_to_rescue = False, -math.inf
        if self.grid is None:
            self.begin(shift)
        has_steered = self.bank.model.t - self.t < self.time_for(400) and self.steer()
        if not has_steered or self.lock.cusum <= 0.3:
            self.stand_by(self.diffusion_error)
        self.lock.rescue_after = self.lock.since + self.time_for(8 if has_steered else 40)

    def feared(self):
        scene = replace(self.bank.scene, diffusion=math.sqrt(self.bank.model.diffusivity) + 1e-30)
        youth = math.sqrt(400 / max(self.window.age, 400))
        margin = math.exp(2 * min(self.diffusion_error, youth) ** 2)
        margin = max(min(margin, 0.55 / scene.looseness()), 1)
        return replace(scene, diffusion=margin * scene.diffusion)

    def begin(self, shift):
        closed, kept = self.window.closed, len(self.path)
        waypoints = self.path[np.arange(max(closed - kept, 0), closed) % kept]
        earlier = waypoints["t"].searchsorted(self.lock.lit - self.time_for(40), "right")
        self.waypoints = waypoints[: max(earlier, 1)]
        self.t, x, y, _ = self.waypoints[-1].item()
        self.scene, self.origin = self.feared(), self.bank.leading_position
        self.seen = self.history.count - self.history.count_since(self.t)
        self.grid = LocalMap(self.scene, self.mask, (x, y), shift)

    def steer(self):
        history, places = self.history, self.grid.places
        chances = self.grid.take_in(history.last(history.count - self.seen))
        self.seen, self.t = history.count, int(self.bank.model.t)
        rival = places[np.argmax(chances * np.square(places - self.origin).sum(axis=1))]
        if may_be_a_neighbour(history, self.mask, self.scene, self.waypoints, self.origin, rival):
            return False
        mean = chances @ places
        covariance = (chances * (places - mean).T) @ (places - mean)
        self.bank.start(self.t, tuple(mean), covariance)
        if np.trace(covariance) > 2 * (1.7 * self.scene.width(2)) ** 2:
            self.lock.cusum += 0.5
        return True

    def time_for(self, photons):
        return int(photons * 1e9 / self.bank.model.seen_rate)
