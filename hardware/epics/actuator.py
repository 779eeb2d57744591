"""A mirror whose axes are process variables."""

import functools
import math
import time
from typing import Any, NamedTuple

from ...core.errors import PhotonlockError
from ...core.settings.control import Bounds, Control
from ..refusal import RefusedCommandError
from . import client, import_p4p, names_in

_TIMEOUT, _TIMEOUT_AT_START = 0.4, 2.0
_INVALID = 3
_READ_BACK_EVERY = 0.05


class _Record(NamedTuple):
    value: float
    is_defined: bool
    limits: tuple[float, float] | None

    @classmethod
    def of(cls, answer: Any) -> "_Record | None":
        """None unless the variable answered with a number."""
        if isinstance(answer, Exception) or not isinstance(answer.get("value"), int | float):
            return None
        value = answer["value"]
        least, most = answer.get("control.limitLow", 0), answer.get("control.limitHigh", 0)
        is_defined = math.isfinite(value) and answer.get("alarm.severity", 0) < _INVALID
        return cls(value, is_defined, (least, most) if least < most else None)

    def took(self, command: float) -> bool:
        """A record may round to a whole number or to single precision."""
        least, most = self.limits or (-math.inf, math.inf)
        rounding = 1 if isinstance(self.value, int) else 1e-6 * abs(command) + 1e-30
        return least <= command <= most and abs(self.value - command) < rounding


class EpicsActuator:
    """It does not wait for a move to end, so a motor can be given a new goal on its way."""

    def __init__(self, url: str, dims: int, control: Control) -> None:
        self._names = names_in(url, "U_NAME,V_NAME", 2)
        if len(set(self._names)) < max(dims, len(self._names)):
            raise PhotonlockError(f"{url} needs two different variables: pva://U_NAME,V_NAME")
        self._control, self._context = control, client()
        self._remote_error = import_p4p("client.thread").RemoteError
        self._held: list[tuple[float, float]] = []
        """The least and the greatest value that each record has been seen to take."""
        self._read_at = -math.inf

    def position(self) -> tuple[float, float] | None:
        values = [each.value for each in self._at_start if each and each.is_defined]
        if len(values) < len(self._names):
            return None
        return values[0], values[1] if len(values) > 1 else self._control.initial[1]

    def bounds(self) -> Bounds | None:
        """Where only one axis states limits, the other has those of the settings."""
        u, v, *_ = *(each and each.limits for each in self._at_start), None
        return (u or self._control.bounds[0], v or self._control.bounds[1]) if u or v else None

    def send(self, seq: int, t: int, u: float, v: float) -> None:
        values = [u, v][: len(self._names)]
        puts = self._context.put(self._names, values, timeout=_TIMEOUT, throw=False, get=False)
        self._check_reach(puts)
        if not any(isinstance(put, Exception) for put in puts) and self._is_proven(values):
            return
        held, self._held = self._held or [(value, value) for value in values], []
        self._read_back(values, puts)
        self._held = [
            (min(*ends, at), max(*ends, at)) for ends, at in zip(held, values, strict=True)
        ]
        self._read_at = time.monotonic()

    def close(self) -> None:
        self._context.close()

    def _is_proven(self, values: list[float]) -> bool:
        """Reading back delays the next command, and no value between two that held is clamped."""
        if not self._held or time.monotonic() > self._read_at + _READ_BACK_EVERY:
            return False
        return all(
            least <= at <= most for (least, most), at in zip(self._held, values, strict=True)
        )

    def _read_back(self, values: list[float], puts: list[Any]) -> None:
        """A record that clamps reports success, so only this tells."""
        gets = self._context.get(self._names, timeout=_TIMEOUT, throw=False)
        self._check_reach(gets)
        for name, value, put, got in zip(self._names, values, puts, gets, strict=True):
            record = _Record.of(got)
            if isinstance(put, Exception):
                cause = f"refused a command of {value:g} ({str(put).strip()[:60]})"
            elif record and not record.took(value):
                cause = f"holds {record.value:g} after a command of {value:g}"
            else:
                continue
            raise RefusedCommandError(f"the variable {name} {cause}: {_advice(record)}")

    @functools.cached_property
    def _at_start(self) -> list[_Record | None]:
        answers = self._context.get(self._names, timeout=_TIMEOUT_AT_START, throw=False)
        return [_Record.of(answer) for answer in answers]

    def _check_reach(self, answers: list[Any]) -> None:
        for name, answer in zip(self._names, answers, strict=True):
            if isinstance(answer, Exception) and not isinstance(answer, self._remote_error):
                cause = "" if isinstance(answer, TimeoutError) else f": {answer!r}"
                raise PhotonlockError(f"the variable {name} does not answer{cause}")


def _advice(record: _Record | None) -> str:
    if record and record.limits:
        least, most = record.limits
        return f"its limits are {least:g} to {most:g}, and control.range must lie within them"
    return "it states no limits, so check control.range against the device"
