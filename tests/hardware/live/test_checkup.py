"""A user who sees nothing is told why: real sockets, and a clock that the test moves."""

import re
import socket
import struct
import types
from contextlib import closing

import numpy as np
import pytest

from photonlock.core import EVENT
from photonlock.hardware.live import checkup
from photonlock.hardware.opening import open_source
from photonlock.hardware.settings import SourceSettings

STEP = 0.1


def sender_of(fields=EVENT, header="<4sIQ", tag=b"PLE1", unit=1e9, place=(20, 40), count=50):
    rng = np.random.default_rng(0)

    def packet(number):
        events = np.zeros(count, fields)
        events["t"] = (1000 + (number + np.sort(rng.random(count))) * STEP) * unit
        events["x"], events["y"] = rng.normal(place, 2, (count, 2)).round().T
        return struct.pack(header, tag, count, number * count) + events.tobytes()

    return packet


def layout(*kinds, names="txy"):
    return list(zip(names, kinds, strict=True))


@pytest.fixture
def listen(monkeypatch, caplog):
    """Sends each sender's packets for 3 s. Gives the warnings after each, and those logged."""
    host = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(checkup, "time", types.SimpleNamespace(monotonic=lambda: host.now))

    def listen(scheme, *senders, step=STEP, **input_settings):
        settings = {"detector": {"width": 64, "height": 64}, "input": input_settings}
        kind = socket.SOCK_DGRAM if scheme == "udp" else socket.SOCK_STREAM
        with (
            closing(
                open_source(f"{scheme}://127.0.0.1:0", SourceSettings.parse(settings))
            ) as source,
            socket.socket(type=kind) as link,
        ):
            link.connect(source.address)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1) if scheme == "tcp" else None
            batches, standing = source.batches(), []
            for turn, sender in enumerate(senders):
                for number in range(30 * turn, 30 * turn + 30):
                    link.sendall(sender(number)) if sender else None
                    host.now += step
                    next(batches)
                standing.append(source.warnings)
        return standing, caplog.messages

    return listen


MISTAKES = {
    "all big-endian": (
        sender_of(layout(">i8", ">f4", ">f4"), ">4sIQ"),
        "byte order.*little-endian",
    ),
    "big-endian events": (sender_of(layout(">i8", ">f4", ">f4")), "byte order.*little-endian"),
    "a big-endian count that looks sound": (
        sender_of(layout(">i8", ">f4", ">f4"), ">4sIQ", count=256),
        "byte order",
    ),
    "the tag as a number": (sender_of(tag=b"1ELP"), "byte order"),
    "no header": (lambda number: sender_of()(number)[16:], "layout.*PLE1"),
    "text": (lambda _: b"0.001,20,40\n", "layout.*0.001,20"),
    "float64 positions": (sender_of(layout("<i8", "<f8", "<f8")), "layout.*16 little-endian bytes"),
    "uint16 positions": (sender_of(layout("<i8", "<u2", "<u2")), "layout.*16 little-endian bytes"),
    "int32 positions": (sender_of(layout("<i8", "<i4", "<i4")), "layout.*integers"),
    "float64 times": (sender_of(layout("<f8", "<f4", "<f4"), unit=1), "layout.*float64"),
    "x and y first": (sender_of(layout("<f4", "<f4", "<i8", names="xyt")), "order x, y, t"),
    "a larger detector": (sender_of(place=(200, 40)), "off the 64×64.*x from 19.*detector.width"),
    "about zero": (sender_of(place=(-5, 0)), "off the 64×64.*counted from 0"),
    "picoseconds": (sender_of(unit=1e12), "picoseconds.*in nanoseconds"),
    "microseconds": (sender_of(unit=1e6), "microseconds.*in nanoseconds"),
    "milliseconds": (sender_of(unit=1e3), "milliseconds"),
    "seconds": (sender_of(unit=1), "look like seconds"),
    "ticks": (sender_of(unit=4e7), "ticks of 25 ns"),
}


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_each_mistake_gets_one_warning_with_its_cause_and_cure(listen, scheme, mistake):
    sender, expected = MISTAKES[mistake]
    ([warning],), logged = listen(scheme, sender)
    assert logged == [warning]
    assert re.search(expected, warning), warning


@pytest.mark.parametrize("unit", [1e9, 3e10, 5e8])
@pytest.mark.parametrize("count", [1, 50])
def test_a_sound_sender_gets_none_even_if_it_replays_at_another_speed(listen, unit, count):
    assert listen("udp", sender_of(unit=unit, count=count)) == ([[]], [])


def test_sorting_does_not_hide_a_mistake(listen):
    ([warning],), _ = listen("udp", MISTAKES["big-endian events"][0], reorder=0.01)
    assert "byte order" in warning


def test_a_warning_goes_once_the_sender_is_mended(listen):
    standing, logged = listen("udp", None, sender_of(place=(200, 40)), sender_of(), step=0.2)
    assert [len(warnings) for warnings in standing] == [1, 1, 0]
    assert logged == standing[0] + standing[1]
    assert "no events have come from udp://127.0.0.1:0" in logged[0]


def test_a_sender_that_is_not_allowed_is_told_so(listen):
    ([warning],), _ = listen("udp", sender_of(), senders=["10.0.0.1"])
    assert "input.senders" in warning
