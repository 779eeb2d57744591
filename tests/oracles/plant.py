"""A spot behind a mirror, written without the product's simulator."""

from collections import deque

import numpy as np

from photonlock.core import Controller, Tracker, make_events

TICK = 0.001


class Plant:
    """The mirror is stepped once a millisecond, which `delay` must be a multiple of."""

    def __init__(
        self, scene, seconds, seed=0, matrix=((1, 0), (0, 1)), delay=0.002, lag=0.0, **run
    ):
        self.matrix, self.side, self.lag = np.array(matrix, float), scene.side, lag
        # Drawn in the middle of a larger field, so that the mirror can bring the spot back.
        margin = 500
        field = scene.but(
            background=0, side=2 * margin + scene.side, place=tuple(scene.centre + margin)
        )
        light, dark = field.run(seconds, seed, **run), scene.but(signal=0).run(seconds, seed + 1000)
        t = np.concatenate([light.events["t"], dark.events["t"]])
        order = np.argsort(t, kind="stable")
        places = [np.concatenate([light.events[a] - margin, dark.events[a]]) for a in "xy"]
        self.t, self.places = t[order], np.column_stack(places)[order].astype(float)
        self.is_signal = (order < len(light.events))[:, None]
        self.ticks = round(seconds / TICK)
        self.bounds = np.searchsorted(self.t, np.arange(self.ticks + 1) * 10**6)
        self.wander = light.truth((np.arange(self.ticks) + 0.5) * 1e6) - margin
        self.truth = self.wander.copy()
        self.on_the_way, self.position = deque([np.zeros(2)] * round(delay / TICK)), np.zeros(2)

    def step(self, tick, command):
        """The events of one millisecond, at whose start `command` was sent."""
        self.on_the_way.append(np.array(command))
        shift = self.matrix @ self.respond(self.on_the_way.popleft())
        self.truth[tick] += shift
        span = slice(self.bounds[tick], self.bounds[tick + 1])
        places = self.places[span] + self.is_signal[span] * shift
        seen = np.all((places > -0.5) & (places < self.side - 0.5), axis=1)
        events = make_events(np.zeros(seen.sum()), *places[seen].T)
        events["t"] = self.t[span][seen]
        return events

    def respond(self, goal):
        """Go towards `goal` for a tick, and return the position halfway through."""
        left = np.exp(-TICK / 2 / self.lag) if self.lag else 0.0
        halfway = goal + left * (self.position - goal)
        self.position = goal + left**2 * (self.position - goal)
        return halfway

    def residual(self, since, until=None, target=31.5):
        span = slice(round(since / TICK), until and round(until / TICK))
        return np.sqrt(np.mean((self.truth[span] - target) ** 2))


def close_loop(plant, settings, each_tick=None, **control):
    """Returns the controller, and the mirror's commanded position at each tick."""
    tracker = Tracker(settings | {"control": {"mode": "closed", **control}}, None)
    controller, sent = Controller(tracker), [(0.0, 0.0)]
    for tick in range(plant.ticks):
        if each_tick:
            each_tick(tick * TICK, controller, tracker)
        command = controller.command(tick * 10**6)
        sent.append(command[:2] if command and command.apply else sent[-1])
        tracker.feed(plant.step(tick, sent[-1]))
    return controller, np.array(sent[1:])
