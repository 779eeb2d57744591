"""The estimate, the state and the loop's mode and target, as EPICS process variables."""

import asyncio
import ipaddress
import math
import os
import time
from functools import partial
from types import SimpleNamespace
from typing import Any

from ...core.errors import PhotonlockError
from ...core.estimates import State
from ...hardware.epics import import_p4p, names_in
from ...hardware.network.address import resolve
from ..settings import Service
from .engine_process import Unavailable, Unconfirmed
from .feed import Feed
from .messages import ControlChange, estimate_fields

_CHOICES = {"STATE": [str(state) for state in State], "MODE": ["advise", "closed", "off"]}
_UNITS: dict[str, str] = dict.fromkeys(
    ("X", "Y", "SIGMA_X", "SIGMA_Y", "TARGET_X", "TARGET_Y"), "px"
)
_UNITS |= {"SIGNAL_RATE": "1/s"}
_WRITABLE = "MODE", "TARGET_X", "TARGET_Y"
_NO_ALARM, _MINOR, _INVALID = 0, 1, 3
_CONTROL_PERIOD = 0.2


class EpicsPublisher:
    error: str | None = None
    unsent = 0

    def __init__(self, url: str, feed: Feed, settings: Service) -> None:
        self.sent = 0
        (prefix,), self._feed, self._beam = names_in(url, "PREFIX"), feed, feed.beam
        self._allows_writes, self._writing = settings.allow_epics_writes, asyncio.Lock()
        self._posted: dict[str, tuple[Any, int]] = {}
        self._variables = {name: self._variable(name) for name in (*_UNITS, *_CHOICES)}
        address = resolve(settings.host, 0)[1][0]
        # The library would add the environment's addresses to ours. Its ports still apply.
        where = {name: value for name, value in os.environ.items() if name.startswith("EPICS_PVA")}
        where["EPICS_PVAS_INTF_ADDR_LIST"] = address
        if ipaddress.ip_address(address).is_loopback:
            where["EPICS_PVAS_AUTO_BEACON_ADDR_LIST"] = "NO"
            where["EPICS_PVAS_BEACON_ADDR_LIST"] = address
        variables = {prefix + name: variable for name, variable in self._variables.items()}
        try:
            self._server = import_p4p("server").Server([variables], conf=where, useenv=False)
        except (RuntimeError, ValueError) as error:
            raise PhotonlockError(f"cannot publish {url} on {address}: {error}") from None

    def offer(self, seq: int) -> None:
        row = estimate_fields(self._feed.newest())
        severity = _MINOR if row["state"] == "coasting" else _NO_ALARM
        now = time.time()
        for axis in "xy":
            variance = row[f"var_{axis}"]
            self._post(axis.upper(), row[axis], now, severity)
            self._post(f"SIGMA_{axis.upper()}", variance and math.sqrt(variance), now, severity)
        self._post("SIGNAL_RATE", row["signal_rate"], now)
        self._post("STATE", row["state"], now)
        self.sent += 1

    async def run(self) -> None:
        with self._server:
            while True:
                try:
                    async with self._writing:
                        self._post_control(await self._beam.call("control_status"))
                except Unavailable:
                    for name in self._variables:
                        self._post(name, None, time.time())
                await asyncio.sleep(_CONTROL_PERIOD)

    def _variable(self, name: str) -> Any:
        types = import_p4p("nt")
        if name in _CHOICES:
            kind, fields = types.NTEnum(), {"value": {"index": 0, "choices": _CHOICES[name]}}
        else:
            kind = types.NTScalar("d", display=True)
            fields = {"value": math.nan, "display": {"units": _UNITS[name]}}
        initial = kind.type(fields | {"alarm": {"severity": _INVALID}})
        handler = SimpleNamespace(put=partial(self._put, name))
        return import_p4p("server.asyncio").SharedPV(handler, initial=initial)

    def _post(self, name: str, value: Any, now: float, severity: int = _NO_ALARM) -> None:
        """What is unknown has an INVALID alarm, and a number is then NaN."""
        severity = _INVALID if value is None else severity
        if self._posted.get(name) == (value, severity):
            return
        self._posted[name], variable = (value, severity), self._variables[name]
        stamp = {"secondsPastEpoch": int(now), "nanoseconds": int(now % 1 * 1e9)}
        fields: dict[str, Any] = {"alarm": {"severity": severity}, "timeStamp": stamp}
        if name not in _CHOICES:
            fields["value"] = math.nan if value is None else value
        elif value is not None:
            fields["value"] = {"index": _CHOICES[name].index(value)}
        variable.post(variable.current().type()(fields))

    def _post_control(self, control: dict[str, Any]) -> None:
        for name, value in zip(_WRITABLE, (control["mode"], *control["target"]), strict=True):
            self._post(name, value, time.time())

    async def _put(self, name: str, _: Any, operation: Any) -> None:
        asked = time.monotonic()
        try:
            if name not in _WRITABLE or not self._allows_writes:
                cure = ", unless service.allow_epics_writes is set" * (name in _WRITABLE)
                raise PhotonlockError(f"{name} is read-only{cure}")
            # Each half of the target is changed with the other as it stands.
            async with self._writing:
                change = await self._change(name, operation.value())
                control = await self._beam.change(
                    "change_control", change.mode, change.target, None, asked=asked
                )
                self._post_control(control)
            operation.done()
        except (PhotonlockError, Unavailable, Unconfirmed) as error:
            operation.done(error=str(error))

    async def _change(self, name: str, written: Any) -> ControlChange:
        if not written.changed("value.index" if name == "MODE" else "value"):
            raise PhotonlockError(f"no value was written to {name}")
        if name == "MODE":
            index = written["value.index"]
            return ControlChange.parse({"mode": dict(enumerate(_CHOICES[name])).get(index, index)})
        target = list((await self._beam.call("control_status"))["target"])
        target[name == "TARGET_Y"] = written["value"]
        return ControlChange.parse({"target": target})
