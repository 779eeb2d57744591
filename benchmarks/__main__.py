"""`python -m benchmarks [NAME...]` prints the figures that docs/performance.md gives.

With no name it prints the quick ones, and with `all` every one.
"""

import importlib
import logging
import os
import platform
import re
import sys
from pathlib import Path

QUICK = "kernel", "service_costs", "timepix", "latency"
NAMES = (
    *QUICK,
    "plugin_latency",
    "rivals",
    "processors",
    "first_start",
    "features",
    "locking",
    "unaided",
    "merging",
    "vibration",
    "light",
    "turbulence",
    "star",
    "fields",
    "frames",
    "cameras",
    "frame_latency",
    "films",
    "mirrors",
    "benches",
    "healthy_loop",
    "faulty_loop",
    "batches",
    "throughput",
    "subscribers",
    "streaming",
    "pixel_faults",
    "months",
    "soak",
)


def _cpu() -> str:
    from llvmlite.binding import get_host_cpu_name

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{named[1] if named else platform.processor()} ({get_host_cpu_name()})"


def main(names: list[str]) -> None:
    # As in the command.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.getLogger("photonlock").setLevel(logging.CRITICAL)
    names = list(NAMES) if names == ["all"] else names
    if unknown := set(names) - set(NAMES):
        sys.exit(f"no benchmark named {', '.join(unknown)}; there are {', '.join(NAMES)}")
    print(f"CPU: {_cpu()}")
    for name in names or QUICK:
        module = importlib.import_module(f".{name}", __package__)
        print(f"\n### {name}\n\n{module.__doc__}\n\n| what | measured | target |\n|---|---|---|")
        for row in module.measure():
            print(row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
