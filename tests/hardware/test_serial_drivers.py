"""Drivers that need starting and give answers, as mocks at the far end of a pseudo-terminal."""

import contextlib
import os
import re
import select
import termios
import threading
import time
import tomllib
import tty
from pathlib import Path

import pytest

from photonlock.core import PhotonlockError
from photonlock.hardware.actuators.serial_url import SerialUrl
from photonlock.hardware.settings import SourceSettings
from tests.hardware.test_actuators import outlet_to
from tests.running import eventually, flags, serving

DRIVERS = Path(__file__).parents[2] / "docs" / "drivers"


@contextlib.contextmanager
def driver(answer):
    """Yields its URL, the lines that it has had, and the terminal's descriptor."""
    (far, near), lines, stop = os.openpty(), [], threading.Event()
    tty.setraw(near)

    def serve():
        pending = ""
        while not stop.is_set():
            if select.select([far], [], [], 0.02)[0]:
                *whole, pending = (pending + os.read(far, 4096).decode()).split("\n")
                for line in whole:
                    lines.append(line)
                    os.write(far, answer(line).encode())

    (thread := threading.Thread(target=serve)).start()
    try:
        yield f"serial://{os.ttyname(near)}", lines, near
    finally:
        stop.set()
        thread.join()
        os.close(far)
        os.close(near)


class Optotune:
    position = is_started = None

    def __call__(self, line):
        if line == "start\r":
            self.is_started = True
        elif self.is_started and (found := re.fullmatch(r"xy=(\S+);(\S+)\r", line)):
            if abs(complex(*map(float, found.groups()))) > 1:
                return "OU\r\n"
            self.position = tuple(map(float, found.groups()))
        else:
            return "NO\r\n"
        return "OK\r\n"


class Gcs:
    position, error, is_servoed = None, 0, False

    def __call__(self, line):
        if line == "ERR?":
            answer, self.error = f"{self.error}\n", 0
            return answer
        if line == "MOV? 1 2":
            return "1={:+010.4f} \n2={:+010.4f}\n".format(*(self.position or (250, 1750.5)))
        if line == "SVO 1 1 2 1":
            self.is_servoed = True
        elif found := re.fullmatch(r"MOV 1 (\S+) 2 (\S+)", line):
            goal = tuple(map(float, found.groups()))
            self.error = 5 if not self.is_servoed else 7 * (min(goal) < 0)
            self.position = self.position if self.error else goal
        else:
            self.error = 2
        return ""


@pytest.mark.parametrize(
    ("name", "mock", "good", "bad", "refusal"),
    [
        ("optotune-mr-e-2", Optotune, (0.25, -0.5), (1, 1), "'OU'"),
        ("pi-gcs", Gcs, (900, 1200.5), (-1, 5), "'7'"),
    ],
)
def test_the_settings_that_are_shipped(name, mock, good, bad, refusal):
    control, device = tomllib.loads((DRIVERS / f"{name}.toml").read_text())["control"], mock()
    options = control.pop("actuator").partition("?")[2]
    with driver(device) as (url, _, _), outlet_to(f"{url}?{options}", **control) as outlet:
        outlet.send(0, 0, *good)
        eventually(lambda: device.position == good)
        assert (outlet.error, outlet.failed) == (None, 0)
        outlet.send(1, 0, *bad)
        assert refusal in eventually(lambda: outlet.error)
        assert outlet.failed == 1
        outlet.send(2, 0, *good)
        eventually(lambda: outlet.error is None)


SEQUENCE = {"on_open": ["HI\n", "EN\n"], "on_close": ["DI\n"], "template": "{seq} {u:g}\n"}


@pytest.mark.parametrize("reply", [{}, {"reply": "^OK"}])
def test_the_start_and_the_end_are_sent_once_and_only_if_the_mirror_is_moved(reply):
    with driver(lambda line: "NO\n" if line == "1 9" else "OK\n") as (url, lines, _):
        with outlet_to(url, **SEQUENCE, **reply):
            pass
        with outlet_to(url, **SEQUENCE, **reply) as outlet:
            for seq, u in enumerate([1, 9, 2]):
                outlet.send(seq, 0, u, 0)
                eventually(lambda seq=seq: len(lines) == 3 + seq)
        eventually(lambda: "DI" in lines)
    assert lines == ["HI", "EN", "0 1", "1 9", "2 2", "DI"]


def test_no_command_follows_a_refused_start():
    answers = {"EN": "ERR interlock\n"}
    with (
        driver(lambda line: answers.get(line, "OK\n")) as (url, lines, _),
        outlet_to(url, **SEQUENCE, reply="^OK") as outlet,
    ):
        outlet.send(0, 0, 1, 0)
        eventually(lambda: re.search("'EN' of control.on_open.*interlock", outlet.error or ""))
        assert set(lines) == {"HI", "EN"}
        answers.clear()
        eventually(lambda: lines[-3:] == ["HI", "EN", "0 1"] and outlet.error is None)


def test_silence_is_a_fault_and_does_not_hold_the_commands_up():
    with driver(lambda _: "") as (url, lines, _), outlet_to(url, reply="^OK") as outlet:
        assert "not answer" in eventually(lambda: outlet.send(0, 0, 1, 1) or outlet.error)
        assert len(lines) > 5


def test_the_port_is_set_as_the_url_says():
    with driver(lambda _: "") as (url, _, terminal):
        modes = termios.tcgetattr(terminal)
        modes[2] |= termios.HUPCL
        termios.tcsetattr(terminal, termios.TCSANOW, modes)
        with outlet_to(f"{url}?baud=9600&stopbits=2&rtscts=1&xonxoff=true&parity=odd&dtr=1"):
            inputs, _, control, _, speed, *_ = termios.tcgetattr(terminal)
    wanted = termios.CSTOPB | termios.CRTSCTS | termios.PARODD
    assert (control & (wanted | termios.HUPCL), speed) == (wanted, termios.B9600)
    assert inputs & termios.IXON
    # A pseudo-terminal has no DTR, and no parity bit.
    parsed = SerialUrl.parse("serial://x?dtr=0&parity=E&bytesize=7&baud=1000")
    assert parsed.options == {"baudrate": 1000, "dtr": False, "parity": "E", "bytesize": 7}
    assert parsed.seconds_per_byte == pytest.approx(0.01)


def test_a_bad_pattern_is_refused():
    with pytest.raises(PhotonlockError, match=r"control\.reply: is no regular expression"):
        SourceSettings.parse({"control": {"reply": "(OK"}})


@pytest.mark.slow
def test_the_service_shows_a_refusal_and_goes_on_tracking():
    with driver(lambda _: "ERR <b>hot</b>\r\n") as (url, _, _):
        control = {"actuator": url, "reply": "^OK", "mode": "closed"}
        with serving(*flags({"control": control})) as service:

            def refused():
                status = service.get("/v1/status")
                return status["control"]["actuator"]["error"] and status["locks"] and status

            actuator = eventually(refused)["control"]["actuator"]
    assert "ERR <b>hot</b>" in actuator["error"]
    assert actuator["failed"] > 0


@pytest.mark.slow
def test_a_relative_move_that_is_refused_is_neither_counted_nor_sent_again():
    made, is_jammed = [], threading.Event()

    def answer(line):
        if is_jammed.is_set():
            return "E\n"
        made.append(list(map(int, line.split()[1:])))
        return "OK\n"

    with driver(answer) as (url, lines, _):
        control = {"actuator": url, "template": '"MR {du:d} {dv:d}\\n"', "reply": "OK", "step": 1}
        given = {"detector": {"width": 8, "height": 8}, "control": control | {"rate": 20}}
        with serving("udp://127.0.0.1:0", *flags(given)) as service:

            def move_to(*position):
                service.http.patch("/v1/control", json={"position": position}).raise_for_status()

            def reached():
                return [sum(axis) for axis in zip(*made, strict=True)]

            move_to(7, -3)
            eventually(lambda: reached() == [7, -3])
            is_jammed.set()
            move_to(9, 9)
            eventually(lambda: len(lines) > len(made))
            eventually(lambda: service.get("/v1/status")["control"]["position"] == [7, -3])
            is_jammed.clear()
            time.sleep(0.5)
            assert len(lines) == len(made) + 1 and reached() == [7, -3]
            eventually(lambda: not service.get("/v1/status")["control"]["actuator"]["error"])
            move_to(1, 1)
            eventually(lambda: reached() == [1, 1])
