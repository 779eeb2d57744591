"""Benches of cameras and mirrors, which share no code with the controller's model of them."""

from dataclasses import dataclass, field

import numpy as np

from photonlock.core import Bench

SIDE, FRAME = 32, 0.01
MIDDLE = (SIDE - 1) / 2
DETECTOR = {"width": SIDE, "height": SIDE}
COUPLED = [[1, 0.7], [1, 1]]


def frame_of(rng, offset, peak=40, floor=0.01):
    across, down = np.exp(-((np.arange(SIDE) - MIDDLE - offset[:, None]) ** 2) / 8)
    return rng.poisson(floor + peak * np.outer(down, across)).astype(np.uint16)


@dataclass
class Actuator:
    """It moves once a frame. `gains` are the pixels that each beam moves per unit."""

    gains: np.ndarray
    late: int = 1
    """In frames."""
    speed: float = np.inf
    lag: float = 0.0
    backlash: float = 0.0
    travel: float = 0.0
    sent: list = field(default_factory=lambda: [np.zeros(2)])
    motor: np.ndarray = field(default_factory=lambda: np.zeros(2))
    pushed: np.ndarray = field(default_factory=lambda: np.zeros(2))
    place: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def shifts(self):
        wanted, reach = self.sent[max(len(self.sent) - 1 - self.late, 0)], self.speed * FRAME
        move = np.clip(wanted - self.motor, -reach, reach)
        self.motor, self.travel = self.motor + move, self.travel + np.abs(move).sum()
        self.pushed = self.pushed.clip(
            self.motor - self.backlash / 2, self.motor + self.backlash / 2
        )
        self.place = self.pushed + (self.place - self.pushed) * np.exp(-FRAME / (self.lag or 1e-9))
        return np.outer(self.gains, self.place)


def two_mirrors(matrix=COUPLED, **more):
    """The settings, and the true actuators."""
    mirrors = {
        name: {
            "matrix": {
                beam: (gain * np.eye(2)).tolist()
                for beam, gain in zip(("near", "far"), column, strict=True)
            }
        }
        for name, column in zip(("first", "second"), np.transpose(matrix), strict=True)
    }
    control = {"mode": "closed", "delay": FRAME, "rate": 1 / FRAME, "limit": 75} | more
    settings = {
        "detector": DETECTOR,
        "control": control,
        "beams": {"near": {}, "far": {}},
        "mirrors": mirrors,
    }
    return settings, dict(zip(mirrors, map(Actuator, np.transpose(matrix)), strict=True))


def shaken(seed, count=800, beams=2):
    """Each beam's own wander and vibration, by frame."""
    wander = np.random.default_rng([seed, 1]).normal(0, 0.05, (count, beams, 2)).cumsum(axis=0)
    hum = 0.4 * np.sin(2 * np.pi * 0.17 * np.arange(count))
    return np.array([[2.0, 1], [-1, 2]])[:beams] + wander + hum[:, None, None]


def hold(settings, actuators, beams, seed=0, every=1, before=None, **light):
    """Returns the bench, and the spots' offsets by frame. `before(k)` may name beams to hide."""
    rng, bench, offsets = np.random.default_rng(seed), Bench(settings), []
    for k, own in enumerate(beams):
        hidden = (before(k) if before else None) or ()
        offsets.append(own + sum(each.shifts() for each in actuators.values()))
        for (name, tracker), offset in zip(bench.trackers.items(), offsets[-1], strict=True):
            tracker.feed_frames(
                (k + 0.5) * FRAME, frame_of(rng, offset + 1e3 * (name in hidden), **light)
            )
        commands = bench.command(round((k + 1) * FRAME * 1e9)) if (k + 1) % every == 0 else {}
        for name, actuator in actuators.items():
            is_sent = name in commands and commands[name].apply
            actuator.sent.append(np.array(commands[name][:2]) if is_sent else actuator.sent[-1])
    return bench, np.array(offsets)


def rms(offsets):
    return float(np.sqrt(np.mean(np.square(offsets))))


def stepper_bench(backlash, seed, count=3000):
    """Steps of 0.05 px at 200 a second, five commands a second, and a wander of 0.1 px/√s."""
    control = {"mode": "closed", "rate": 5, "slew": 200, "limit": 5000, "delay": 0.02, "lag": 0.03}
    control |= {"matrix": [[0.05, 0], [0, 0.05]], "glide": 1, "step": 1, "backlash": backlash}
    beam = np.random.default_rng([seed, 1]).normal(0, 0.01, (count, 1, 2)).cumsum(
        axis=0
    ) + np.array([1, -1])
    stepper = Actuator(np.array([0.05]), late=0, speed=200, backlash=backlash)
    return {"detector": DETECTOR, "control": control}, stepper, beam


def by_photonlock(backlash, seed):
    """The RMS error after the first 5 s, the steps, and any fault."""
    settings, stepper, beam = stepper_bench(backlash, seed)
    bench, offsets = hold(settings, {"default": stepper}, beam, seed, 20, peak=100, floor=0.05)
    return rms(offsets[500:]), stepper.travel, bench.fault


def by_an_integrator(backlash, seed, gain, dead_band):
    """The same, by a centroid of the newest frame."""
    (_, stepper, beam), rng, offsets = (
        stepper_bench(backlash, seed),
        np.random.default_rng(seed),
        [],
    )
    for k, own in enumerate(beam):
        offsets.append((own + stepper.shifts())[0])
        move = np.zeros(2)
        if k % 20 == 19:
            frame = frame_of(rng, offsets[-1], 100, 0.05)
            miss = np.array([frame.sum(0), frame.sum(1)]) @ (np.arange(SIDE) - MIDDLE) / frame.sum()
            move = -np.rint(np.where(np.abs(miss) > dead_band, gain * miss / 0.05, 0))
        stepper.sent.append(stepper.sent[-1] + move)
    return rms(offsets[500:]), stepper.travel


def staged_bench(seed, drift, backlash_is_told=True, count=6000):
    """A fast mirror of ±3 px, and a stage that is 0.1 s late, lags by 0.3 s and loses 0.5 px."""
    stage = {"coarse": True, "limit": 200, "slew": 5, "rate": 5, "delay": 0.1, "lag": 0.3}
    stage |= {"backlash": 0.5} if backlash_is_told else {}
    control = {"mode": "closed", "delay": FRAME, "rate": 1 / FRAME}
    settings = {
        "detector": DETECTOR,
        "control": control,
        "mirrors": {"fast": {"limit": 3}, "stage": stage},
    }
    actuators = {
        "fast": Actuator(np.ones(1)),
        "stage": Actuator(np.ones(1), 10, lag=0.3, backlash=0.5),
    }
    beam = shaken(seed, count, 1) - [2, 1]
    sway = np.sin(np.linspace(0, np.pi, count))[:, None, None] * [0.5, 0] + np.linspace(
        0, 1, count
    )[:, None, None] * [0, 1]
    return settings, actuators, beam + drift * sway
