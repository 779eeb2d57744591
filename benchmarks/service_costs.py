"""`track`, blocks over TCP, idling and starting."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import psutil

from photonlock.hardware.formats.writing import event_writer
from photonlock.service.cli import app
from tests.oracles.scenes import BRIGHT
from tests.running import flags, serving

from .measuring import Row, at_most, fastest, floor_on, peak_megabytes
from .sending import Flood, steady_scene

_SINK = """
import socket
server, space = socket.create_server(("127.0.0.1", 0)), bytearray(2**20)
print(server.getsockname()[1], flush=True)
link = server.accept()[0]
while link.recv_into(space):
    pass
"""
_TRACK = """
import sys
from photonlock.service.cli import app
app({}, standalone_mode=False)
"""


def measure() -> Iterator[Row]:
    yield from _track()
    yield _blocks_over_tcp()
    yield from _idle_and_start()


def _track() -> Iterator[Row]:
    """Timed in this process, since the noise in starting one would drown the shorter file."""
    scene = steady_scene(2e6)
    events, jobs, peaks = scene.run(20).events, [], []
    with tempfile.TemporaryDirectory() as folder:
        for count in (len(events) // 100, len(events) // 10, len(events)):
            with event_writer(file := Path(folder, f"{count}.plk")) as writer:
                writer.write(events[:count])
            arguments = ["track", str(file), "-o", f"{file}.csv", "--every", "0.001"]
            arguments += flags(scene.settings())
            jobs.append(partial(app, arguments, standalone_mode=False))
            peaks.append(peak_megabytes(_TRACK.format(arguments)))
        floor, hundredth, tenth, whole = fastest(floor_on(events), *jobs)
    what = "`track` on 40 M events of `.plk`, half signal, `--every 0.001`, imports aside"
    yield at_most(what, whole / floor, 6, "floor")
    growth = (whole - tenth) / (tenth - hundredth)
    yield at_most("ten times the events: added time", growth, 12, "a tenth's")
    yield at_most("ten times the events: memory", peaks[2] / peaks[1], 1.05, "a tenth's")


def _blocks_over_tcp(seconds: float = 3) -> Row:
    """The fastest of a few paces at which nothing is dropped."""
    with subprocess.Popen([sys.executable, "-c", _SINK], stdout=subprocess.PIPE) as sink:
        flood = Flood(("127.0.0.1", int(sink.stdout.readline())), steady_scene(1e8), seconds, False)
        flood.run()
    bare, best = flood.sent / flood.seconds_taken, 0.0
    for share in (0.5, 0.36, 0.25, 0.15):
        scene = steady_scene(share * bare)
        with serving("tcp://127.0.0.1:0", *flags(scene.settings(block="auto"))) as service:
            flood = Flood(service.source_address, scene, seconds)
            flood.run()
            if service.drained(flood.sent)["processed"] == flood.sent:
                best = flood.sent / flood.seconds_taken
                break
    measured = f"{best / bare:.2f} × a bare socket ({best / 1e6:.0f} M/s; bare {bare / 1e6:.0f})"
    return Row("live over TCP with `auto`, none dropped", measured, "≥ 0.33 ×", best >= bare / 3)


def _idle_and_start(seconds: float = 5) -> Iterator[Row]:
    arguments = "udp://127.0.0.1:0", *flags({"detector": BRIGHT.settings()["detector"]})
    with serving(*arguments) as service:
        processes = [psutil.Process(service.process.pid), *service.children]
        before = sum(sum(process.cpu_times()[:2]) for process in processes)
        time.sleep(seconds)
        share = (sum(sum(process.cpu_times()[:2]) for process in processes) - before) / seconds
    yield Row("idle, all processes", f"{share:.1%} of a core", "< 3%", share < 0.03)
    starts = []
    for _ in range(3):
        began = time.perf_counter()
        with serving(*arguments):
            starts.append(time.perf_counter() - began)
    command = [sys.executable, "-c", "import numba, fastapi"]
    (imports,) = fastest(lambda: subprocess.run(command, check=True), repeats=3)
    what = "second start, to `/readyz`"
    yield at_most(
        what, min(starts) / imports, 4, "importing numba and FastAPI", f"{min(starts):.1f} s"
    )
