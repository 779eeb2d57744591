"""From an empty cache of kernels to `/readyz`, in turns with an earlier commit.

That is `EARLIER` in the environment, or else the release that set the target.
"""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from tests.running import flags, serving

from .measuring import Row, at_most

_EARLIER = os.environ.get("EARLIER", "f9c80b4")
_SOURCES = {
    "the simulated array": ["sim"],
    "UDP": ["udp://127.0.0.1:0", *flags({"detector": {"width": 64, "height": 64}})],
}


def _check_out(folder: Path) -> None:
    package = folder / "photonlock"
    package.mkdir()
    archive = subprocess.check_output(["git", "archive", _EARLIER, "core", "hardware", "service"])
    subprocess.run(["tar", "x", "-C", package], input=archive, check=True)


def _seconds(arguments: list[str], **variables: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        with serving(*arguments, env={"NUMBA_CACHE_DIR": cache, **variables}):
            return time.perf_counter() - began


def measure(turns: int = 2) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _check_out(Path(folder))
        for what, arguments in _SOURCES.items():
            pairs = [
                (_seconds(arguments), _seconds(arguments, PYTHONPATH=folder)) for _ in range(turns)
            ]
            ours, earlier = map(min, zip(*pairs, strict=True))
            detail = f"{ours:.0f} s against {earlier:.0f}"
            yield at_most(f"first start, {what}", ours / earlier, 0.6, f"{_EARLIER}'s", detail)
