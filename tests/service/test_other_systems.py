"""macOS and Windows, imitated by taking away the names that their Pythons lack."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from photonlock.hardware.sender import PacketSender
from tests.oracles.scenes import BRIGHT
from tests.running import flags, serving

pytestmark = pytest.mark.slow

IMITATION = f"""#!{sys.executable}
import os, sys
os.environ["PYTHONPATH"] = os.path.dirname(sys.argv[0])
main = "from photonlock.service.cli import main; main()"
os.execv(sys.executable, [sys.executable, "-c", main, *sys.argv[1:]])
"""
MAC = """
import ctypes, os, socket
for name in ("sched_getaffinity", "sched_setaffinity", "memfd_create", "posix_fallocate"):
    delattr(os, name)
del socket.TCP_KEEPIDLE
find = ctypes.CDLL.__getitem__
def without_recvmmsg(library, name):
    return find(library, "no_such_function" if name == "recvmmsg" else name)
ctypes.CDLL.__getitem__ = without_recvmmsg
"""
WINDOWS = f"""import asyncio, select, selectors, subprocess{MAC}
del os.sysconf, os.pread, os.pwrite, select.poll, select.POLLIN, select.POLLOUT
del selectors.PollSelector
"""


def command_on(system, folder):
    (folder / "sitecustomize.py").write_text(system)
    (script := folder / "photonlock").write_text(IMITATION)
    script.chmod(0o755)
    return script


def test_macos_serves_datagrams_of_a_size_that_it_can_send(tmp_path):
    events, size = BRIGHT.run(1).events, flags({"detector": {"width": 64, "height": 64}})
    with (
        serving("udp://127.0.0.1:0", *size, command=command_on(MAC, tmp_path)) as service,
        socket.socket(type=socket.SOCK_DGRAM) as link,
    ):
        link.sendto(b"no packet", service.source_address)
        with PacketSender(f"udp://127.0.0.1:{service.source_address[1]}") as sender:
            sender.write(events)
        counts = service.drained(len(events) + 1)
        assert (counts["processed"], counts["dropped"]["malformed"]) == (len(events), 1)
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        with PacketSender(f"udp://127.0.0.1:{link.getsockname()[1]}") as sender:
            sender.write(events)
            sender.write_frame(0, np.zeros((80, 80), "u2"))
        assert 9000 < max(len(link.recv(65536)) for _ in range(6)) <= 9216


def test_windows_serves_and_has_the_file_commands(tmp_path):
    script, size = command_on(WINDOWS, tmp_path), flags({"detector": {"width": 64, "height": 64}})
    for words in "simulate -o a.plk --duration 1", "convert a.plk a.csv", "track a.csv -o b.csv":
        subprocess.run([script, *words.split()], cwd=tmp_path, check=True)
    events = BRIGHT.run(1).events
    for scheme in "udp", "tcp":
        with serving(f"{scheme}://127.0.0.1:0", *size, command=script) as service:
            with PacketSender(f"{scheme}://127.0.0.1:{service.source_address[1]}") as sender:
                sender.write(events)
            assert service.drained(len(events))["processed"] == len(events)


@pytest.mark.parametrize(
    ("platform", "variable", "folder"),
    [("win32", "LOCALAPPDATA", "photonlock"), ("darwin", "HOME", "Library/Caches/photonlock")],
)
def test_each_finds_its_cache_folder(platform, variable, folder, tmp_path):
    script = "import sys; from photonlock.core.compiler import jit; "
    script += (
        f"sys.platform = {platform!r}; jit._cache_root.cache_clear(); print(jit._cache_root())"
    )
    env = {"PATH": os.environ["PATH"], variable: str(tmp_path)}
    found = subprocess.check_output([sys.executable, "-c", script], env=env, text=True)
    assert found.strip() == str(tmp_path / folder)
