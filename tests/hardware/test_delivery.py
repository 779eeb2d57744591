"""What an outlet knows of its mirror: where it starts, and which commands have reached it."""

import contextlib
import math
import socket
import struct
import termios
import threading
import time
import tomllib

import pytest

from photonlock.core import PhotonlockError
from photonlock.hardware.actuators import Start, question, udp
from photonlock.hardware.actuators.outlets import ThreadedOutlet
from photonlock.hardware.actuators.receipts import Receipts
from tests.hardware.test_actuators import Terminal, outlet_to
from tests.hardware.test_serial_drivers import DRIVERS, Gcs, driver
from tests.running import eventually

PLAIN = {"template": "{u:g}\n"}
ASKING = {"ask": "WHERE\n", "answer": r"(?P<u>\S+) (?P<v>\S+)"}


def listening(port=0):
    mirror = socket.socket(type=socket.SOCK_DGRAM)
    mirror.bind(("127.0.0.1", port))
    mirror.settimeout(10)
    return mirror


def deliver(outlet, u):
    outlet.send(0, 0, u, 0)
    eventually(lambda: outlet.delivered == (u, 0) and not outlet.is_failing)


def test_a_datagram_is_delivered_only_once_a_later_one_meets_no_refusal():
    with listening() as mirror:
        port = mirror.getsockname()[1]
        with outlet_to(f"udp://127.0.0.1:{port}") as outlet:
            outlet.send(0, 0, 1, 0)
            assert (outlet.start, outlet.delivered) == (Start(None, None), None)
            mirror.close()
            outlet.send(1, 0, 2, 0)
            assert (outlet.is_failing, outlet.delivered) == (False, (1, 0))
            with listening(port) as mirror:
                outlet.send(2, 0, 3, 0)
                assert (outlet.is_failing, outlet.delivered) == (True, (1, 0))
                outlet.send(3, 0, 1, 0)
                assert outlet.is_failing
                assert struct.unpack("<4sIqff", mirror.recv(99))[3] == 1
                outlet.send(4, 0, 1, 0)
                assert (outlet.is_failing, outlet.error) == (False, None)
            outlet.send(5, 0, 1, 0)
            for _ in range(9):
                outlet.send(6, 0, 1, 0)
                assert outlet.is_failing


@pytest.mark.parametrize("period", [0.001, 0.05, 0.9, 3])
def test_refusals_that_are_rationed_and_late_never_pass_for_delivery(period):
    receipts, refused_at, refusal_due, confirmed = Receipts(False, 0), -math.inf, math.inf, []
    for now in (period * k for k in range(round(30 / period))):
        if now >= refusal_due:
            receipts.refuse(now)
            refusal_due = math.inf
        elif arrived := receipts.confirm(now):
            confirmed.append(arrived[0])
        receipts.expect((now, 0), now)
        if 10 <= now < 20 and now >= refused_at + 1:
            refused_at, refusal_due = now, now + 0.005
    assert not [sent for sent in confirmed if 10 <= sent < 20]
    assert max(sent for sent in confirmed if sent < 10) > 10 - 0.02 - 2 * period
    assert min(sent for sent in confirmed if sent >= 20) < 21.3 + 2 * period


def test_beyond_loopback_the_doubt_outlasts_a_second(monkeypatch):
    monkeypatch.setattr(udp, "_is_loopback", lambda _: False)
    with listening() as mirror:
        port = mirror.getsockname()[1]
    with outlet_to(f"udp://127.0.0.1:{port}") as outlet:
        began = time.monotonic()
        eventually(lambda: outlet.send(0, 0, 1, 0) or outlet.is_failing)
        with listening(port):
            eventually(lambda: outlet.send(0, 0, 1, 0) or not outlet.is_failing)
        assert (time.monotonic() - began > 1.1, outlet.delivered) == (True, (1, 0))


@pytest.mark.parametrize(
    ("reply", "good", "bad"),
    [("^OK", "OK\n", "NO\n"), ("^$", "", "NO\n")],
)
def test_a_refused_line_is_not_delivered_and_the_next_good_one_ends_the_failure(reply, good, bad):
    with (
        driver(lambda line: bad if line == "9" else good) as (url, _, _),
        outlet_to(url, **PLAIN, reply=reply) as outlet,
    ):
        deliver(outlet, 1)
        outlet.send(0, 0, 9, 0)
        eventually(lambda: outlet.failed)
        assert (outlet.is_failing, outlet.delivered) == (True, (1, 0))
        deliver(outlet, 2)


def test_an_echo_does_not_vouch_for_a_command_that_is_then_refused():
    with (
        driver(lambda line: f"{line}\n{'NO' if line == '9' else 'OK'}\n") as (url, _, _),
        outlet_to(url, **PLAIN, reply=r"^(OK|\d)") as outlet,
    ):
        deliver(outlet, 1)
        outlet.send(0, 0, 9, 0)
        eventually(lambda: outlet.failed and outlet.delivered == (1, 0) and outlet.is_failing)


def test_answers_are_paired_with_commands_again_after_a_silence():
    answer = ["OK\n"]
    with (
        driver(lambda _: answer[0]) as (url, lines, _),
        outlet_to(url, **PLAIN, reply="^OK") as outlet,
    ):
        deliver(outlet, 1)
        answer[0] = ""
        for u in 2, 3, 4:
            outlet.send(0, 0, u, 0)
            eventually(lambda u=u: str(u) in lines)
        eventually(lambda: outlet.is_failing)
        answer[0] = "OK\n"
        eventually(lambda: not outlet.is_failing or outlet.send(0, 0, 1, 0))
        assert outlet.delivered == (1, 0)
        deliver(outlet, 5)


def test_a_reopened_port_gets_what_was_delivered_and_not_what_failed(tmp_path):
    terminal = Terminal(tmp_path / "mirror")
    with outlet_to(terminal.url, **PLAIN) as outlet:
        deliver(outlet, 1)
        terminal.unplug()
        outlet.send(0, 0, 9, 0)
        eventually(lambda: outlet.is_failing)
        terminal.plug()
        assert eventually(terminal.read) == "1\n"
        eventually(lambda: not outlet.is_failing)
    terminal.unplug()


def test_commands_that_ran_ahead_while_a_port_was_blocked_never_go_out():
    with driver(lambda _: "") as (url, lines, near), outlet_to(url, **PLAIN) as outlet:
        deliver(outlet, 1)
        termios.tcflow(near, termios.TCOOFF)
        outlet.send(0, 0, 2, 0)
        eventually(lambda: outlet._busy_since)
        outlet.send(0, 0, 9, 0)
        eventually(lambda: outlet.is_failing)
        assert outlet.delivered == (1, 0)
        termios.tcflow(near, termios.TCOON)
        eventually(lambda: not outlet.is_failing)
        deliver(outlet, 3)
        assert eventually(lambda: "3" in lines and lines) == ["1", "2", "3"]


def test_the_shipped_pi_settings_ask_for_the_position_and_move_nothing():
    control = tomllib.loads((DRIVERS / "pi-gcs.toml").read_text())["control"]
    del control["actuator"]
    with driver(Gcs()) as (url, lines, _), outlet_to(url, **control) as outlet:
        assert outlet.start == Start((250, 1750.5), None)
        assert (outlet.failed, outlet.error, outlet.is_failing) == (0, None, False)
        deliver(outlet, 251)
    assert lines == ["SVO 1 1 2 1", "ERR?", "MOV? 1 2", "MOV 1 251.000 2 0.000", "ERR?"]


def test_half_of_a_number_is_not_taken_for_the_answer():
    arriving = question.queue.SimpleQueue()
    arriving.put(b"3 1")
    threading.Timer(0.2, arriving.put, [b"25\r\n"]).start()
    assert question.position_in(arriving, ASKING["answer"], 0) == (3, 125)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ("", "did not answer control.ask"),
        ("what?\n", r"'what\?\\n', which control.answer does not match"),
        ("no way\n", "finds no numbers"),
        ("nan 1\n", "finds no numbers"),
    ],
)
def test_an_unreadable_position_stops_the_start_and_frees_the_port(monkeypatch, answer, cause):
    if not answer:
        monkeypatch.setattr(question, "_TIME_TO_ANSWER", 0.1)
    with driver(lambda _: answer) as (url, _, _):
        with pytest.raises(PhotonlockError, match=cause):
            outlet_to(url, **ASKING)
        with outlet_to(url):
            pass


@pytest.mark.parametrize(
    ("control", "cause"),
    [
        ({"ask": "?"}, "go together"),
        ({"ask": "?", "answer": "(.*)"}, "needs the groups"),
        ({"ask": "?", "answer": "(?P<u>.*)"}, "needs the group"),
    ],
)
def test_a_question_needs_a_way_to_read_its_answer(tmp_path, control, cause):
    with pytest.raises(PhotonlockError, match=cause):
        outlet_to(f"serial://{tmp_path}/absent", **control)


def plugged_in(**members):
    mirror = type("Mirror", (), {"close": lambda _: None, **members})
    return contextlib.closing(ThreadedOutlet(mirror, "piezo://"))


def test_a_plug_in_may_say_where_it_is():
    with plugged_in(position=lambda _: [1, 2], bounds=lambda _: [[0, 5], [1, 9]]) as outlet:
        assert outlet.start == Start((1, 2), ((0, 5), (1, 9)))
    with plugged_in(position=(1, 2), bounds=lambda _: None) as outlet:
        assert outlet.start == Start(None, None)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"position": lambda _: (math.nan, 0)}, "not finite"),
        ({"position": lambda _: "here"}, r"position\(\) gave 'here'"),
        ({"position": lambda _: 1 / 0}, "piezo://: division by zero"),
        ({"bounds": lambda _: (0, 5)}, r"bounds\(\) gave"),
        ({"bounds": lambda _: ((5, 0), (0, 5))}, "not least to most"),
    ],
)
def test_a_plug_in_that_talks_nonsense_is_refused(members, cause):
    with pytest.raises(PhotonlockError, match=cause):
        plugged_in(**members)
