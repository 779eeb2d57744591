"""The live service over TCP for a minute, half signal, with the sender on the same machine."""

import time
from collections.abc import Iterator

from tests.running import flags, serving

from .measuring import Row, at_most, resident_megabytes
from .sending import Flood, steady_scene

_RATE, _SECONDS = 5e6, 60


def measure() -> Iterator[Row]:
    scene = steady_scene(_RATE)
    with serving("tcp://127.0.0.1:0", *flags(scene.settings())) as service:
        flood = Flood(service.source_address, scene, _SECONDS)
        flood.start()
        time.sleep(_SECONDS / 10)
        early = resident_megabytes(service.process.pid)
        flood.join()
        counts = service.drained(flood.sent)
        late = resident_megabytes(service.process.pid)
    missing = flood.sent - counts["processed"]
    rate = flood.sent / flood.seconds_taken
    measured = f"{rate / 1e6:.2f} M/s, {missing} of {flood.sent:,} dropped"
    yield Row(
        "events tracked", measured, "5 M/s, none dropped", rate > 0.99 * _RATE and not missing
    )
    yield at_most("memory at 60 s", late / early, 1.02, "that at 6 s", f"{late:.0f} MB")
    yield Row("that of all its processes together", f"{late:.0f} MB", "≤ 740 MB", late <= 740)
