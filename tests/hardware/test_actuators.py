import contextlib
import os
import re
import socket
import struct
import tty

import pytest

from photonlock.core import PhotonlockError
from photonlock.hardware.actuators import open_actuator
from photonlock.hardware.opening import open_source
from photonlock.hardware.settings import SourceSettings
from tests.running import eventually


def outlet_to(url, source=None, **control):
    settings = SourceSettings.parse({"control": {"actuator": url, **control}})
    return contextlib.closing(open_actuator(settings, source))


class Terminal:
    """A device at the far end of a pseudo-terminal, plugged in at `path`."""

    def __init__(self, path):
        self.path, self.url = path, f"serial://{path}?baud=4000000"
        self.plug()

    def plug(self):
        self._far, self.near = os.openpty()
        tty.setraw(self.near)
        os.set_blocking(self._far, False)
        self.path.symlink_to(os.ttyname(self.near))
        self._text = ""

    def unplug(self):
        self.path.unlink()
        os.close(self._far)
        os.close(self.near)

    def read(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self._text += os.read(self._far, 65536).decode()
        return self._text


@pytest.fixture
def terminal(tmp_path):
    terminal = Terminal(tmp_path / "mirror")
    yield terminal
    terminal.unplug()


def test_udp_sends_commands_and_notices_that_nothing_listens():
    with socket.socket(type=socket.SOCK_DGRAM) as mirror:
        mirror.bind(("127.0.0.1", 0))
        mirror.settimeout(10)
        with outlet_to(f"udp://127.0.0.1:{mirror.getsockname()[1]}") as outlet:
            outlet.send(7, 123, 1.5, -2)
            assert mirror.recv(99) == struct.pack("<4sIqff", b"PLC1", 7, 123, 1.5, -2)
            assert (outlet.sent, outlet.failed, outlet.error) == (1, 0, None)
            mirror.close()
            assert "listening" in eventually(lambda: outlet.send(8, 0, 0, 0) or outlet.error)


def test_the_simulated_mirror_is_the_default_only_for_the_simulated_array():
    assert open_actuator(SourceSettings(), None) is None
    source = open_source("sim", SourceSettings.parse({"simulation": {"diffusion": 0}}))
    with outlet_to(None, source) as outlet:
        outlet.send(0, 0, 3, -4)
    source.array.advance(10**8)
    assert source.array.truth()[1:] == pytest.approx((34.5, 27.5))


def test_serial_follows_the_template_and_delivers_the_last_command(terminal):
    with outlet_to(terminal.url, template="M{seq} {u:+.1f},{v:+.1f}\r\n") as outlet:
        assert terminal.read() == ""
        for seq in range(1000):
            outlet.send(seq, 0, seq, -1)
    assert eventually(lambda: terminal.read().endswith("M999 +999.0,-1.0\r\n"))


def test_a_blocked_port_is_reported_and_resumes_with_whole_lines(terminal):
    with outlet_to(terminal.url, template="{seq} {u:900.1f}\n") as outlet:

        def flood():
            outlet.send(0, 0, 1, 1)
            return outlet.error

        assert "blocked" in eventually(flood)
        outlet.send(1, 0, 2, 2)
        outlet.send(2, 0, 3, 3)
        eventually(lambda: terminal.read().endswith("3.0\n") and outlet.error is None)
        assert outlet.failed > 0
    assert re.fullmatch(r"(0 {898}1\.0\n)+2 {898}3\.0\n", terminal.read())


def test_an_unplugged_port_is_reopened_and_gets_the_newest_command(terminal):
    with outlet_to(terminal.url) as outlet:
        terminal.unplug()
        outlet.send(0, 0, 1, 1)
        eventually(lambda: outlet.error)
        outlet.send(1, 0, 2, 2)
        eventually(lambda: outlet.failed > 1)
        terminal.plug()
        eventually(lambda: outlet.sent)
        assert eventually(terminal.read) == "2.0000 2.0000\n"
        assert outlet.error is None


def test_a_plug_in_is_found_by_its_scheme(tmp_path, monkeypatch):
    (tmp_path / "filed_mirror.py").write_text(
        "class Mirror:\n"
        "    def __init__(self, url, settings): self.file = open(url[8:], 'w')\n"
        "    def send(self, *command): print(*command, file=self.file)\n"
        "    def close(self): self.file.close()\n"
    )
    (info := tmp_path / "filed_mirror-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: filed-mirror\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[photonlock.actuators]\nfiled = filed_mirror:Mirror\n")
    monkeypatch.syspath_prepend(tmp_path)
    with outlet_to(f"filed://{tmp_path}/log") as outlet:
        outlet.send(1, 2, 3.0, 4.0)
    assert eventually((tmp_path / "log").read_text) == "1 2 3.0 4.0\n"


@pytest.mark.parametrize(
    ("url", "template", "cause"),
    [
        ("sim", "{u}", "needs the source sim"),
        ("piezo://x", "{u}", "udp://, serial://"),
        ("udp://127.0.0.1", "{u}", "needs a port"),
        ("serial://", "{u}", "no device"),
        ("serial://ABSENT?baud=fast", "{u}", "whole number"),
        ("serial://ABSENT?parity=X", "{u}", "none, n, even.* for parity"),
        ("serial://ABSENT?flow=1", "{u}", "unknown option 'flow'.*rtscts"),
        ("serial://ABSENT?wait=-1", "{u}", "seconds for wait"),
        ("serial://ABSENT", "{u}", "cannot open"),
        ("serial://ABSENT", "{u.real}", "not one of"),
        ("serial://ABSENT", "{u:d}", "control.template"),
        ("serial://ABSENT", "{u", "control.template"),
        ("serial://ABSENT", "go", "neither"),
    ],
)
def test_bad_settings_are_refused(tmp_path, url, template, cause):
    with pytest.raises(PhotonlockError, match=cause):
        outlet_to(url.replace("ABSENT", str(tmp_path / "absent")), template=template)
