"""Runs a test again inside a network namespace that has only loopback."""

import functools
import os
import socket
import subprocess
import sys

from tests.tools import require

_ONLY_LOOPBACK = {"EPICS_PVA_AUTO_ADDR_LIST": "NO", "EPICS_PVA_ADDR_LIST": "127.0.0.1"}
_ONLY_LOOPBACK |= {"EPICS_CA_AUTO_ADDR_LIST": "NO", "EPICS_CA_ADDR_LIST": "127.0.0.1"}


def isolated(test):
    @functools.wraps(test)
    def run(**fixtures):
        if os.environ.get("IN_A_NAMESPACE"):
            assert [name for _, name in socket.if_nameindex()] == ["lo"]
            test(**fixtures)
            return
        unshare = [require("unshare"), "--net", *["--map-root-user"] * bool(os.geteuid())]
        inside = f'{require("ip")} link set lo up && exec "$@"'
        name = os.environ["PYTEST_CURRENT_TEST"].rpartition(" (")[0].partition("::")[2]
        again = (
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "--tb=short",
            f"{test.__code__.co_filename}::{name}",
        )
        env = os.environ | _ONLY_LOOPBACK | {"IN_A_NAMESPACE": "1"}
        result = subprocess.run(
            [*unshare, "sh", "-c", inside, "sh", *again], env=env, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stdout + result.stderr

    return run
