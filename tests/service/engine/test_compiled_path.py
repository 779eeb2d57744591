import contextlib
import socket
import struct
import time

import numpy as np
import pytest

from photonlock import core
from photonlock.core import Tracker
from photonlock.core.control.controller import Controller
from photonlock.core.estimates import Reader
from photonlock.hardware.actuators import open_actuator
from photonlock.hardware.network.packet_sources import UdpSource
from photonlock.service.engine.compiled_path import CompiledPath
from photonlock.service.engine.feeder import Feeder
from photonlock.service.engine.intake import Arrival, Intake
from photonlock.service.engine.steerer import Steerer
from photonlock.service.engine.turn import Turn
from photonlock.service.settings import ServiceSettings
from tests.oracles.scenes import BRIGHT, hot_pixel, merged
from tests.running import flags, packet, run, serving

UNTOLD = {"detector": {"width": 64, "height": 64}}
COMMAND = struct.Struct("<4sIqff")


class Bench:
    """The engine's parts on one thread, with a twin that is given the same events in Python."""

    def __init__(self, stack, settings, **control):
        self.link = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.link.bind(("127.0.0.1", 0))
        self.link.settimeout(30)
        actuator = f"udp://127.0.0.1:{self.link.getsockname()[1]}"
        control = {"mode": "closed", "rate": 0, "glide": 0, "slew": 1e9} | control
        settings = ServiceSettings.parse(settings | {"control": control | {"actuator": actuator}})
        self.sender = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.source = stack.enter_context(contextlib.closing(UdpSource("127.0.0.1", 0)))
        self.outlet = stack.enter_context(contextlib.closing(open_actuator(settings, None)))
        self.tracker, self.twin = Tracker(settings, None), Tracker(settings, None)
        self.rows, self.twin_rows, self.twin_controller = [], [], Controller(self.twin)
        self.read(0.0)
        self.turn, self.intake = Turn(), Intake(self.source, 1024, list, None, self.source.age)
        self.feeder = Feeder(self.intake, self.tracker, None, 1.0, 1.0)
        (bench := core.Bench(settings, tracker_of=lambda _: self.tracker)).compile()
        self.steerer = Steerer(bench, "default", {"default": self.feeder}, self.outlet, {}, None)
        parts = self.turn, self.intake, self.tracker, self.feeder, self.steerer
        self.path = CompiledPath(self.source.receiver(), *parts)
        self.source.receive, self.batches = self.path.receive, self.source.batches()
        self.index, self.times, accept = 0, [], self.steerer.controller.accept
        self.steerer.controller.accept = lambda t, made: self.times.append(t) or accept(t, made)
        self.position = np.zeros(2)

    def read(self, every):
        for tracker, rows in ((self.tracker, self.rows), (self.twin, self.twin_rows)):
            reader = Reader(every, lambda new, rows=rows: rows.append(new.tobytes()))
            tracker.grids.add(reader, tracker.newest)

    def receive(self, events):
        self.sender.sendto(packet(events, self.index), self.source.address)
        self.index += len(events)
        batch = next(batch for batch in self.batches if len(batch.events))
        return batch, self.path.take_handover()

    def give(self, events):
        """Returns how far the kernel got. Any command must be the twin's."""
        # Keeps a stall of this machine from sending the command through Python.
        self.steerer.due = np.inf
        self.path.renew_permit(True)
        self.steerer.due = 0.0
        events = events.copy()
        events["x"], events["y"] = events["x"] + self.position[0], events["y"] + self.position[1]
        batch, handover = self.receive(events)
        assert self.turn.take_if_free() == (handover is None)
        for tracker in (self.tracker, self.twin) if batch.lost else ():
            tracker.note_gap()
        arrived, begun, steered = handover or (time.monotonic(), None, None)
        self.feeder.feed_at_once(batch.events, Arrival(len(events), arrived, 0, ()), begun)
        self.steerer.accept(steered) if steered else self.steerer.tick(True)
        self.twin.take_quickly(events)
        self.twin.lateness.states[:] = self.tracker.lateness.states
        self.twin_controller.note_delivery(*self.delivery)
        u, v, is_applied = self.twin_controller.command(self.times[-1], 1.0)
        if is_applied and self.link.fileno() >= 0:
            sent = COMMAND.pack(b"PLC1", len(self.times), self.twin.newest, u, v)
            assert self.link.recv(99) == sent
            self.position[:] = u, v
        self.feeder.tidy_up()
        self.twin.catch_up()
        self.turn.release()
        assert self.rows == self.twin_rows
        self.rows.clear(), self.twin_rows.clear()
        return "steered" if steered else "begun" if handover else "untouched"

    delivery = False, (0.0, 0.0)

    def give_all(self, events, size=7):
        return [self.give(events[at : at + size]) for at in range(0, len(events), size)]


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.mark.parametrize(
    ("settings", "mode"),
    [
        (UNTOLD, "closed"),
        (UNTOLD | {"motion": {"knock_rate": 1}}, "advise"),
        (BRIGHT.settings(block=8), "advise"),
    ],
    ids=["untold", "knocks", "blocks"],
)
def test_rows_and_commands_are_those_of_python(stack, settings, mode):
    jump = lambda t: np.outer(t > 2, [9.0 * (mode == "advise"), 0])  # noqa: E731
    events = merged(BRIGHT.run(3, offset=jump).events, hot_pixel((20, 20), 500, 3))
    bench = Bench(stack, settings, mode=mode)
    ways = bench.give_all(events[:3000])
    bench.read(1e-3)
    ways += bench.give_all(events[3000:])
    assert ways[0] == "untouched"
    assert "begun" in ways, "the loop never stopped within a packet"
    assert ways.count("steered") == bench.steerer.timing()["compiled"] > len(ways) / 2
    assert bench.tracker.processed == bench.twin.processed


def test_gaps_wild_stamps_and_a_restart_are_left_to_python(stack):
    bench, events = Bench(stack, BRIGHT.settings(), mode="advise"), BRIGHT.run(1).events
    events["t"] += 5 * 10**9
    assert "steered" in bench.give_all(events[:700])
    bench.index += 100
    assert bench.give(events[800:807]) == "untouched"
    events["t"][813] += 10**12
    bench.give(events[807:814])
    assert bench.give(events[814:821]) == "untouched"
    assert bench.give(events[821:1200]) == "untouched"
    events["t"] -= 5 * 10**9
    assert bench.give(events[:20]) == "begun"
    assert "steered" in bench.give_all(events[20:700])
    assert bench.tracker.dropped == bench.twin.dropped
    assert bench.tracker.dropped["future"] == 1


@pytest.mark.parametrize("obstacle", ["turn", "backlog", "grid"])
def test_a_kernel_that_is_waiting_sees_what_has_changed(stack, obstacle):
    bench, events = Bench(stack, BRIGHT.settings(), mode="advise"), BRIGHT.run(1).events
    bench.give_all(events[:700])
    bench.path.renew_permit(True)
    waiting_with = bench.path._current
    if obstacle == "turn":
        bench.turn.take()
    elif obstacle == "backlog":
        bench.intake._push(events[700:707])
    else:
        bench.read(1e-3)
        bench.path.renew_permit(True)
        bench.path._current = waiting_with
    batch, handover = bench.receive(events[707:714])
    assert (handover, batch.events.tobytes()) == (None, events[707:714].tobytes())
    assert bench.turn.take_if_free() == (obstacle != "turn")


def test_a_refusal_that_the_kernel_meets_holds_the_mirror(stack):
    bench, events = Bench(stack, BRIGHT.settings()), BRIGHT.run(1).events
    # No job falls due in the next three packets, which would hand them to Python.
    bench.give_all(events[:770])
    bench.link.close()
    assert bench.give_all(events[770:784]) == ["steered"] * 2
    assert "nothing is listening" in bench.outlet.error
    bench.delivery = True, bench.outlet.delivered
    assert bench.give(events[784:791]) == "begun"
    assert bench.steerer.controller.position == bench.delivery[1]


@pytest.mark.parametrize("spins", [False, True])
def test_the_service_takes_it_within_the_limits_and_the_run_replays(tmp_path, spins):
    events, record, live = BRIGHT.run(1.5).events, tmp_path / "run.plk", tmp_path / "live.csv"
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        link.settimeout(30)
        control = {"mode": "closed", "rate": 0, "delay": 0, "slew": 5, "range": [-1, 1]}
        control["actuator"] = f"udp://127.0.0.1:{link.getsockname()[1]}"
        settings = flags(UNTOLD | {"control": control, "service": {"busy_poll": spins}})
        files = "--record", record, "-o", live, "--every", 0
        with serving("udp://127.0.0.1:0", *settings, *files) as service:
            address, commands, answered = service.source_address, [(0, 0, 0.0, 0.0)], -1
            for at in range(0, len(events), 5):
                part = events[at : at + 5].copy()
                part["x"], part["y"] = part["x"] + commands[-1][2], part["y"] + commands[-1][3]
                part["x"], part["y"] = part["x"].clip(0, 63), part["y"].clip(0, 63)
                link.sendto(packet(part, at), address)
                while answered < part["t"][0]:
                    commands.append(COMMAND.unpack(link.recv(99))[1:])
                    answered = commands[-1][1]
            service.drained(len(events))
            metrics = service.metrics()
    assert 0 < metrics["compiled_commands_total"] <= metrics["command_latency_seconds_count"]
    assert metrics["command_latency_seconds_count"] <= metrics["commands_total"]
    assert metrics["command_latency_seconds_sum"] > 0
    numbers, _, *places = np.array(commands).T
    assert np.all(np.diff(numbers) == 1)
    assert 0 < np.abs(places).max() <= 1
    assert np.abs(np.diff(places)).max() <= 5 * 0.01 + 1e-6
    assert run("track", record, "--every", 0).stdout == live.read_text()
