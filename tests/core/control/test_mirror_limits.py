"""Whatever happens, the mirror keeps to its range and its slew."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from photonlock.core import Controller, PhotonlockError, Settings, Tracker, make_events
from tests.oracles.camera_bench import CameraBench

PIEZO = {"range": [0, 150], "matrix": [[0.2, 0], [0, 0.2]]}


def control_of(**control):
    return Settings.parse({"control": control}).control


def test_a_range_is_a_pair_or_one_for_each_axis_and_the_mirror_starts_in_its_middle():
    assert control_of(range=[0, 150]).initial == (75, 75)
    assert control_of(range=[[0, 10], [-4, -2]]).initial == (5, -3)
    assert control_of(range=[0, 150], initial=[20, 0]).initial == (20, 0)
    assert control_of(limit=7).bounds == ((-7, 7), (-7, 7))
    dumped = control_of(range=[0, 150]).model_dump(mode="json")
    assert control_of(**dumped).bounds == ((0, 150), (0, 150))


@pytest.mark.parametrize(
    ("control", "cause"),
    [
        ({"range": [0, 150], "limit": 30}, "only one"),
        ({"range": [150, 0]}, "from the least"),
        ({"range": [[0, 1], [2, 2]]}, "from the least"),
        ({"range": [0, 1, 2]}, "control.range"),
        ({"range": 150}, "control.range"),
        ({"range": [0, 150], "initial": [75, -1]}, "outside the range of v, 0 to 150"),
        ({"limit": 3, "initial": [4, 0]}, "beyond limit = 3"),
    ],
)
def test_impossible_ranges_are_refused(control, cause):
    with pytest.raises(PhotonlockError, match=cause):
        control_of(**control)


@pytest.mark.parametrize("way", [(1, 0), (0, -1)])
def test_at_the_end_of_its_range_the_other_axis_is_held_and_nothing_winds_up(way):
    bench, seen = CameraBench(200, delay=1, **PIEZO), []

    def drift(bench):
        along = np.interp(bench.frames, [100, 500, 900, 1300], [0, 19, 19, 0])
        bench.place = 31.5 + along * np.array(way) + np.sin(bench.frames / 40) * np.flip(way)
        seen.append(bench.controller.at_limit)

    bench.run(900, drift)
    assert all(seen[500:]) and not any(seen[:400])
    assert "end of its range" in bench.controller.warnings[0]
    assert np.median(bench.misses(200) @ way) == pytest.approx(4, abs=0.1)
    assert np.median(np.abs(bench.misses(200) @ np.flip(way))) < 0.2
    bench.run(150, drift)
    assert np.abs(bench.misses(30)).mean() < 0.3
    assert (bench.controller.at_limit, bench.controller.warnings) == (False, [])
    assert (bench.controller.mode, bench.controller.faults) == ("closed", 0)
    assert np.min(bench.sent) >= 0 and np.max(bench.sent) <= 150


def test_a_skewed_mirror_at_its_end_leaves_the_least_miss():
    matrix, bounds = np.array([[1, 0.7], [0, 0.7]]), ([-2, -20], [2, 20])
    bench = CameraBench(200, matrix=matrix.tolist(), range=np.transpose(bounds).tolist())
    bench.place = bench.place + np.array([6, 0])
    best = lsq_linear(matrix, [-6, 0], bounds).x
    assert np.median(bench.run(500).sent[-200:], axis=0) == pytest.approx(best, abs=0.1)


@pytest.mark.parametrize("mode", ["advise", "off"])
def test_a_move_by_hand_keeps_to_the_slew_and_the_loop_closes_from_there(mode):
    bench = CameraBench(100, mode=mode, slew=40, **PIEZO)
    bench.place = bench.place + np.array([11, 0])
    bench.run(20).controller.change(position=(20, 75))
    assert bench.run(150).sent[-1].tolist() == [20, 75]
    assert (bench.controller.mode, bench.controller.parking) == (mode, False)
    bench.controller.change("closed")
    assert np.abs(bench.run(100).misses(100)).max() < 0.7
    assert np.abs(np.diff(bench.sent, axis=0)).max() <= 0.4 + 1e-9


def test_closing_the_loop_waits_for_a_move_by_hand():
    bench = CameraBench(100, mode="advise", slew=100, **PIEZO).run(20)
    bench.controller.change(position=(45, 75))
    bench.controller.change("closed")
    assert np.min(bench.run(150).sent) == 45
    assert np.abs(bench.misses(30)).max() < 0.7


@pytest.mark.parametrize(
    ("was", "change", "cause"),
    [
        ("closed", {"position": (70, 70)}, "loop is closed"),
        ("advise", {"mode": "closed", "position": (70, 70)}, "loop is closed"),
        ("closed", {"mode": "advise", "position": (70, 151)}, "range of v"),
        ("advise", {"target": (3, 3), "position": (np.nan, 1)}, "position"),
        ("advise", {"target": (99, 3), "position": (70, 70)}, "target"),
    ],
)
def test_a_refused_move_changes_nothing(was, change, cause):
    bench = CameraBench(100, mode=was, **PIEZO)
    with pytest.raises(PhotonlockError, match=cause):
        bench.controller.change(**change)
    assert (bench.controller.mode, bench.controller.target) == (was, (31.5, 31.5))
    assert np.abs(np.subtract(bench.run(30).sent, 75)).max() < 3


def test_a_move_by_hand_needs_no_light():
    tracker = Tracker({"detector": {"width": 8, "height": 8}, "control": {"slew": 1000}})
    controller = Controller(tracker)
    controller.change(position=(2.5, -1))
    commands = [controller.command(tick * 10**6) for tick in range(4)]
    assert commands == [(1, -1, True), (2, -1, True), (2.5, -1, True), (2.5, -1, False)]


def test_after_an_outage_the_mirror_goes_on_from_where_it_was():
    bench = CameraBench(50, slew=20).run(50)
    bench.is_dead, bench.place = True, bench.place + np.array([1.5, 0])
    stuck = bench.mirror
    bench.run(3).run(300, lambda _: bench.controller.note_delivery(True, stuck))
    assert np.abs(bench.sent[-300:] - stuck).max() == 0
    bench.is_dead = False
    bench.controller.note_delivery(False, stuck)
    assert np.abs(np.diff(bench.run(50).sent[-60:], axis=0)).max() <= 0.4 + 1e-9
    assert np.abs(bench.misses(25)).max() < 0.6
    assert (bench.controller.mode, bench.controller.probes) == ("closed", 0)


def test_a_park_that_an_outage_cut_short_is_finished_after_it():
    bench = CameraBench(100, mode="advise", slew=100).run(5)
    bench.controller.change(position=(3, 0))
    bench.run(5).controller.note_delivery(True, (2, 0))
    assert bench.run(5).sent[-1].tolist() == [2, 0]
    bench.controller.note_delivery(False, (2, 0))
    assert bench.run(2).sent[-1].tolist() == [3, 0]


_SHARES = st.tuples(st.floats(0, 1), st.floats(0, 1))
_HAPPENINGS = st.one_of(
    st.tuples(st.just("mode"), st.sampled_from(["closed", "closed", "advise", "off"])),
    st.tuples(st.sampled_from(["target", "position", "place"]), _SHARES),
    st.tuples(st.sampled_from(["outage", "fade", "flood"]), st.booleans()),
    st.tuples(st.sampled_from(["restart", "stall", "hurry", "forgive"]), st.none()),
)
_MIRRORS = {}, {"lag": 0.004}, {"resonance": (40, 0.05)}, {"search": 50}, {"on_stop": "park"}


class _Mishaps:
    """A mirror that obeys only when it can be reached, and is checked at every command."""

    def __init__(self, control):
        self.control, self.rng = control, np.random.default_rng(0)
        self.ends, self.period = np.transpose(control["range"]), 1 / control["rate"]
        self.mirror, self.place = self.ends.mean(axis=0), np.array([20.0, 12.0])
        self.is_ = dict.fromkeys(["outage", "fade", "flood"], False)
        self.t = self.moved_at = 0.0
        self.rest, self.is_failing = self.mirror, False
        self.restart()

    def restart(self, _=None):
        self.tracker = Tracker({"detector": {"width": 32, "height": 32}, "control": self.control})
        self.controller = Controller(self.tracker)
        self.controller.start_from(self.mirror)
        self.t += self.period

    def happen(self, what, how):
        if what in self.is_:
            self.is_[what] = how
        elif what == "place":
            self.place = 60 * np.array(how) - 14
        elif what == "restart":
            self.restart()
        elif what in ("stall", "hurry"):
            self.step(self.period * (30 if what == "stall" else 0.1))
        elif what == "forgive":
            self.controller.forgive()
        elif what == "position" and self.controller.mode != "closed":
            position = self.ends[0] + how * np.ptp(self.ends, axis=0)
            self.controller.change(position=position.clip(*self.ends))
        elif what != "position":
            self.controller.change(**{what: how if what == "mode" else 31 * np.array(how)})

    def step(self, seconds):
        spot = self.place + np.array(self.control["matrix"]) @ (self.mirror - self.rest)
        places = np.r_[
            self.rng.normal(spot, 1.5, (0 if self.is_["fade"] else 12, 2)),
            self.rng.uniform(0, 31, (60 if self.is_["flood"] else 3, 2)),
        ]
        times = self.t + seconds * np.sort(self.rng.random(len(places)))
        self.tracker.feed(make_events(times, *self.rng.permutation(places).T))
        self.t += seconds
        self.controller.note_delivery(self.is_failing, self.mirror)
        command = self.controller.command(round(self.t * 1e9))
        if command is None:
            return
        sent = np.array(command[:2])
        on_the_wire = sent.astype(np.float32)
        assert np.all((self.ends[0] <= on_the_wire) & (on_the_wire <= self.ends[1]))
        if command.apply:
            longest = self.control["slew"] * min(self.t - self.moved_at + 1e-9, self.period)
            assert np.abs(sent - self.mirror).max() <= longest + 1e-5
            self.is_failing, self.moved_at = self.is_["outage"], self.t
            self.mirror = self.mirror if self.is_failing else sent


@settings(max_examples=40)
@given(
    st.sampled_from([5, 50, 300, 1000, 5000]),
    st.sampled_from([[[0, 150.1], [0.1, 30]], [[-3.3, -1.1], [-8, 9.7]]]),
    st.sampled_from([0.02, 0.5, 100]),
    st.sampled_from(_MIRRORS),
    st.lists(st.tuples(_HAPPENINGS, st.integers(0, 40)), min_size=4, max_size=12),
)
def test_no_mix_of_mishaps_breaks_the_range_or_the_slew(rate, ends, step, mirror, story):
    control = {"mode": "closed", "rate": rate, "range": ends, "slew": step * rate, "delay": 0}
    bench = _Mishaps(control | mirror | {"matrix": [[0.5, 0.2], [-0.1, 0.6]]})
    for happening, steps in [(("fade", False), 20), *story]:
        bench.happen(*happening)
        for _ in range(steps):
            bench.step(bench.period)
