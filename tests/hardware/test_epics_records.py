"""A mirror on a real IOC's records, in a network namespace since EPICS searches by broadcast."""

import contextlib
import re
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest

from photonlock.hardware.actuators import Start
from tests.hardware.test_actuators import outlet_to
from tests.hardware.test_delivery import deliver
from tests.isolating import isolated
from tests.oracles.live_bench import SIZE, TARGET, LiveBench
from tests.running import eventually, flags, serving

RECORDS = """
record(ao, "U") { field(DRVL, "-5") field(DRVH, "5") }
record(ao, "V") { }
record(longout, "WHOLE") { }
record(ao, "LOCKED") { field(DISP, "1") }
"""


@contextlib.contextmanager
def ioc(folder, records=RECORDS):
    from p4p.client.thread import Context

    (database := folder / "mirror.db").write_text(records)
    command = [sys.executable, "-m", "pvxslibs.ioc", "-d", database]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process, Context("pva") as client:
        try:
            client.get("U", timeout=60)
            yield client
        finally:
            process.kill()


@pytest.mark.parametrize("scheme", ["pva", "ca"])
@isolated
def test_records_tell_their_state_and_a_clamped_or_refused_write_fails(tmp_path, scheme):
    with outlet_to(f"{scheme}://U,V") as early:
        assert early.start == Start(None, None)
        with ioc(tmp_path) as client:
            with outlet_to(f"{scheme}://U,V") as outlet:
                assert outlet.start == Start(None, ((-5, 5), (-30, 30)))
            deliver(early, 1.1)
            with outlet_to(f"{scheme}://U,V") as outlet:
                assert outlet.start.position == (1.1, 0)
                deliver(outlet, 5)
                outlet.send(0, 0, 20, 0)
                eventually(lambda: outlet.is_failing)
                assert outlet.error == (
                    "the variable U holds 5 after a command of 20: its limits are -5 to 5, "
                    "and control.range must lie within them"
                )
                assert (outlet.delivered, client.get("U")) == ((5, 0), 5)
                deliver(outlet, 4)
            with outlet_to(f"{scheme}://WHOLE,V") as outlet:
                assert outlet.start.bounds is None
                deliver(outlet, 2.6)
            with outlet_to(f"{scheme}://LOCKED,V") as outlet:
                outlet.send(0, 0, 1, 0)
                eventually(lambda: re.search("LOCKED .* a command of 1", outlet.error or ""))
                assert (outlet.is_failing, outlet.delivered) == (True, None)
        early.send(0, 0, 2, 0)
        eventually(lambda: early.is_failing)
        assert early.delivered == (1.1, 0)


@pytest.mark.slow
@isolated
def test_a_loop_over_channel_access_outlasts_its_ioc_with_no_leap(tmp_path):
    """The records start at 0 each time, and the mirror follows them."""
    records = "\n".join(
        f'record(ao, "{name}") {{ field(VAL, "0") field(PINI, "YES") }}' for name in "UV"
    )
    control = {"mode": "closed", "actuator": "ca://U,V", "slew": 20, "rate": 100, "delay": 0.005}

    def hold_the_spot(client):
        seen = {"U": [], "V": []}

        def note(name, value):
            seen[name].append(float(value))
            bench.moves.append(
                (time.monotonic(), *(each[-1] if each else 0 for each in seen.values()))
            )

        with client.monitor("U", partial(note, "U")), client.monitor("V", partial(note, "V")):
            eventually(lambda: len(seen["U"]) > 20)
            eventually(
                lambda: np.abs(bench.places(np.array([time.monotonic()])) - TARGET).max() < 0.5
            )
        assert np.abs(np.diff(seen["U"], prepend=0)).max() < 4 < seen["U"][-1]

    with contextlib.closing(LiveBench()) as bench, contextlib.ExitStack() as stack:
        service = stack.enter_context(
            serving("udp://127.0.0.1:0", *flags(SIZE | {"control": control}))
        )
        stack.enter_context(
            bench.sending(f"udp://127.0.0.1:{service.source_address[1]}", 5000, 0.005)
        )
        for _ in range(2):
            with ioc(tmp_path, records) as client:
                hold_the_spot(client)
                assert service.get("/v1/status")["control"]["mode"] == "closed"
            eventually(lambda: service.get("/v1/status")["control"]["actuator"]["error"])


@pytest.mark.slow
@isolated
def test_a_mirror_that_is_found_outside_its_range_gets_no_command(tmp_path):
    with ioc(tmp_path) as client, outlet_to("ca://V,U") as outlet:
        outlet.bounds = (10, 20), (-1, 1)
        deliver(outlet, 12)
        client.put("V", 3)
        time.sleep(0.3)
        for _ in range(3):
            outlet.send(0, 0, 12, 0)
            time.sleep(0.1)
        assert "outside the range" in outlet.error and client.get("V") == 3
        client.put("V", 19)
        eventually(lambda: outlet.send(0, 0, *outlet.delivered) or not outlet.is_failing)
        assert outlet.delivered == (19, 0) and client.get("V") == 19
