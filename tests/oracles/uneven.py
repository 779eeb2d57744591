"""Light that is no single spot on a level floor, as frames or as the same photons in events."""

import numpy as np

from photonlock.core import Tracker, make_events

from .scenes import Run, _wander

SIDE, PERIOD = 48, 0.01
Y, X = np.indices((SIDE, SIDE))
PLACE = np.array([22.3, 25.6])
STEEP = np.linspace(10, 200, SIDE) + 0 * Y


def blob(x, y, sigma=2.0):
    return np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)


def track_frames(frames, period=PERIOD):
    tracker = Tracker({"detector": {"width": frames.shape[2], "height": frames.shape[1]}})
    rows = tracker.feed_frames(period * (np.arange(len(frames)) + 0.5), frames)
    return tracker, np.concatenate([rows, tracker.finish()])


def track_events(frames, period=PERIOD):
    frame, y, x = (np.repeat(index.ravel(), frames.ravel()) for index in np.indices(frames.shape))
    order = np.argsort(t := (frame + np.random.default_rng(0).random(len(frame))) * period)
    tracker = Tracker({"detector": {"width": frames.shape[2], "height": frames.shape[1]}}, period)
    return tracker, tracker.feed(make_events(t[order], x[order], y[order]))


def on_a_floor(floor, photons, count, track, seed):
    """A wandering spot's error and bar over the second half. Both amounts are a frame's."""
    rng, t = np.random.default_rng(seed), PERIOD * (np.arange(count) + 0.5)
    path = _wander(t, 1.0, 1.0, PLACE, PLACE, rng.standard_normal((count, 2)))
    rows = track(rng.poisson([photons * blob(*place) + floor for place in path]))[1]
    rows = rows[rows["t"] > count * PERIOD * 5e8]
    return Run(None, None, t, path).rms(rows), np.mean([rows["var_x"], rows["var_y"]]) ** 0.5


def on_the_slope(track, seed):
    """Our error on a steep slope, that over the error on a level floor, and our bar over it."""
    scale, count = (1, 400) if track is track_frames else (0.02, 2000)
    floors = STEEP, np.interp(PLACE[0], X[0], STEEP[0])
    (error, bar), (level, _) = (
        on_a_floor(scale * floor, scale * 2000, count, track, seed) for floor in floors
    )
    return error, error / level, bar / error


def lopsided(seed):
    """Frames of a bright, still spot with a skirt to one side, and their mean."""
    light = 2e5 * blob(22.3, 24.6, 1.5) + 6e4 * blob(24.5, 26.0, 3.0) + 5
    return np.random.default_rng(seed).poisson(light, (100, SIDE, SIDE)), light


def ring(side, radius, mottling, peak, floor):
    """The mean of a frame, and its middle. `mottling` is the depth of 14 ripples round the rim."""
    y, x = np.indices((side, side)) - (middle := side / 2 + np.array([0.3, -1.4]))[::-1, None, None]
    rim = (1 + mottling * np.cos(14 * np.arctan2(y, x))) * np.exp(
        -((np.hypot(x, y) - radius) ** 2) / 12
    )
    return floor + peak * rim, middle
