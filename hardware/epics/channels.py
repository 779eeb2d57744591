"""Reading and writing a few records, over pvAccess (p4p) or Channel Access (caproto)."""

import logging
import math
import time
from typing import Any, NamedTuple

from ...core.errors import PhotonlockError
from ..extras import import_extra
from . import client, import_p4p

_INVALID = 3


class Record(NamedTuple):
    value: float
    is_defined: bool
    limits: tuple[float, float] | None

    @classmethod
    def of(cls, value: Any, severity: int, least: float, most: float) -> "Record | None":
        """None unless the value is a number."""
        if not isinstance(value, int | float):
            return None
        is_defined = math.isfinite(value) and severity < _INVALID
        return cls(value, is_defined, (least, most) if least < most else None)

    def holds(self, command: float) -> bool:
        """A record may round to a whole number or to single precision."""
        rounding = 1 if isinstance(self.value, int) else 1e-6 * abs(command) + 1e-30
        return abs(self.value - command) < rounding

    def took(self, command: float) -> bool:
        least, most = self.limits or (-math.inf, math.inf)
        return least <= command <= most and self.holds(command)


def _silence(name: str, error: Exception) -> PhotonlockError:
    cause = "" if isinstance(error, TimeoutError) else f": {error!r}"
    return PhotonlockError(f"the variable {name} does not answer{cause}")


class PvAccess:
    confirms_writes = True

    def __init__(self, names: list[str]) -> None:
        self._names, self._context = names, client()
        self._remote_error = import_p4p("client.thread").RemoteError

    def get(self, timeout: float) -> list[Record | None]:
        """Raises if one does not answer, as does `put`."""
        answers = self._reached(self._context.get(self._names, timeout=timeout, throw=False))
        fields = "alarm.severity", "control.limitLow", "control.limitHigh"
        return [
            None
            if isinstance(each, Exception)
            else Record.of(each.get("value"), *(each.get(f, 0) for f in fields))
            for each in answers
        ]

    def put(self, values: list[float], timeout: float) -> list[str | None]:
        """Gives each one's refusal."""
        puts = self._context.put(self._names, values, timeout=timeout, throw=False, get=False)
        return [
            str(put).strip() if isinstance(put, Exception) else None for put in self._reached(puts)
        ]

    def close(self) -> None:
        self._context.close()

    def _reached(self, answers: list[Any]) -> list[Any]:
        for name, answer in zip(self._names, answers, strict=True):
            if isinstance(answer, Exception) and not isinstance(answer, self._remote_error):
                raise _silence(name, answer)
        return answers


class ChannelAccess:
    """The same. It searches as the `EPICS_CA_` variables say."""

    # A confirmed write would wait for a motor to arrive.
    confirms_writes = False

    def __init__(self, names: list[str]) -> None:
        library = import_extra("caproto.threading.client", "epics", "Channel Access")
        # It would log a traceback for each lost connection, which `get` and `put` report anyway.
        logging.getLogger("caproto").setLevel(logging.CRITICAL)
        self._context, self._double = library.Context(), library.ca.ChannelType.DOUBLE
        self._variables = self._context.get_pvs(*names)

    def get(self, timeout: float) -> list[Record | None]:
        records, deadline = [], time.monotonic() + timeout
        for variable in self._variables:
            try:
                answer = variable.read(
                    data_type="control", timeout=max(deadline - time.monotonic(), timeout / 4)
                )
            except Exception as error:
                raise _silence(variable.name, error) from None
            about, values = answer.metadata, answer.data
            is_number = hasattr(about, "lower_ctrl_limit") and len(values) == 1
            records.append(
                Record.of(
                    values[0].item(), about.severity, about.lower_ctrl_limit, about.upper_ctrl_limit
                )
                if is_number
                else None
            )
        return records

    def put(self, values: list[float], timeout: float) -> list[str | None]:
        for variable, value in zip(self._variables, values, strict=True):
            try:
                # A write must not wait for a restarted IOC, whose mirror may be elsewhere.
                if not variable.connected:
                    raise TimeoutError
                variable.write([value], wait=False, data_type=self._double, timeout=timeout)
            except Exception as error:
                raise _silence(variable.name, error) from None
        return [None] * len(values)

    def close(self) -> None:
        self._context.disconnect(wait=False)
