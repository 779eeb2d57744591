"""A mirror on a real IOC's records, in a network namespace since EPICS searches by broadcast."""

import contextlib
import subprocess
import sys

from photonlock.hardware.actuators import Start
from tests.hardware.test_actuators import outlet_to
from tests.hardware.test_delivery import deliver
from tests.isolating import isolated
from tests.running import eventually

RECORDS = """
record(ao, "U") { field(DRVL, "-5") field(DRVH, "5") }
record(ao, "V") { }
record(longout, "WHOLE") { }
record(ao, "LOCKED") { field(DISP, "1") }
"""


@contextlib.contextmanager
def ioc(folder):
    from p4p.client.thread import Context

    (database := folder / "mirror.db").write_text(RECORDS)
    command = [sys.executable, "-m", "pvxslibs.ioc", "-d", database]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process, Context("pva") as client:
        try:
            client.get("U", timeout=60)
            yield client
        finally:
            process.kill()


@isolated
def test_records_tell_their_state_and_a_clamped_or_refused_write_fails(tmp_path):
    with outlet_to("pva://U,V") as early:
        assert early.start == Start(None, None)
        with ioc(tmp_path) as client:
            with outlet_to("pva://U,V") as outlet:
                assert outlet.start == Start(None, ((-5, 5), (-30, 30)))
            deliver(early, 1.1)
            with outlet_to("pva://U,V") as outlet:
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
            with outlet_to("pva://WHOLE,V") as outlet:
                assert outlet.start.bounds is None
                deliver(outlet, 2.6)
            with outlet_to("pva://LOCKED,V") as outlet:
                outlet.send(0, 0, 1, 0)
                eventually(lambda: "LOCKED refused a command of 1" in (outlet.error or ""))
                assert (outlet.is_failing, outlet.delivered) == (True, None)
        early.send(0, 0, 2, 0)
        eventually(lambda: early.is_failing)
        assert early.delivered == (1.1, 0)
