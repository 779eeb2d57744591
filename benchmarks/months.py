"""A simulated day in one folder, with two restarts and a kill, and reports of long recordings.

The day has 200 events/s, and runs at 2,000 times real time. `service.keep` is 100 MB.
"""

import signal
import tempfile
import time
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import psutil

from photonlock.hardware.wire.parts import parts_in
from tests.running import eventually, flags, run, serving

from .measuring import Row, at_most, peak_megabytes

_SPEED, _KEEP, _DAY = 2000, 100e6, 86_400
_LIGHT = {"signal_rate": 100, "background_rate": 100, "diffusion": 0.5, "tau": 20}


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        yield from _day(Path(scratch))
    with tempfile.TemporaryDirectory() as scratch:
        yield from _reports(Path(scratch))


def _day(folder: Path) -> Iterator[Row]:
    given = flags({"simulation": _LIGHT, "service": {"keep": "100MB"}})
    largest, growths = 0, []
    for is_killed in False, True, False:
        with serving("--speed", _SPEED, "--record", folder, "--every", 0.1, *given) as service:
            eventually(lambda: service.get("/v1/estimate")["t"])
            processes, memory = [psutil.Process(service.process.pid), *service.children], []
            while service.get("/v1/estimate")["t"] < _DAY / 3:
                largest = max(largest, sum(path.stat().st_size for path in folder.iterdir()))
                memory.append(sum(each.memory_info().rss for each in processes))
                time.sleep(0.2)
            growths.append(memory[-1] / memory[len(memory) * 2 // 3])
            for process in processes * is_killed:
                process.send_signal(signal.SIGKILL)
    yield at_most("the folder at its largest", largest / _KEEP, 1, "keep")
    yield at_most("memory at the end of a run", max(growths), 1.02, "a third of the run earlier")
    part = parts_in(folder)[-3]
    middle = (part.header.utc + parts_in(folder)[-2].header.utc) / 2e9
    ends = (datetime.fromtimestamp(middle + seconds / _SPEED).isoformat() for seconds in (0, 60))
    span = [word for pair in zip(("--from", "--to"), ends, strict=True) for word in pair]
    minute, whole = (
        _seconds("track", *words, "-o", folder / "out.csv")
        for words in ([folder, *span], [part.path])
    )
    yield at_most("a minute, by its time of day", minute / whole, 2, "one part", f"{minute:.2f} s")


def _reports(folder: Path) -> Iterator[Row]:
    costs = []
    for seconds in 600, 6000:
        run("simulate", "-o", recording := folder / "run.plk", "--duration", seconds)
        words, began = (
            ["report", str(recording), "-o", str(page := folder / "run.html")],
            time.perf_counter(),
        )
        script = f"from photonlock.service.cli import app; app({words!r}, standalone_mode=False)"
        costs.append((peak_megabytes(script), time.perf_counter() - began, page.stat().st_size))
    (memory, seconds, _), (more_memory, longer, size) = costs
    yield at_most("a report of 100 minutes", longer / seconds, 11, "that of 10", f"{longer:.1f} s")
    yield at_most("its memory", more_memory / memory, 1.1, "that of 10", f"{more_memory:.0f} MB")
    yield at_most("its size", size / 5e6, 1, "5 MB", f"{size / 1e6:.2f} MB")


def _seconds(*words: object) -> float:
    run(*words)
    began = time.perf_counter()
    run(*words)
    return time.perf_counter() - began
