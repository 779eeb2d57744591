"""A mirror whose axes are process variables."""

import functools
import math
import time

from ...core.arrays import Point
from ...core.errors import PhotonlockError
from ...core.settings.control import Bounds, Control
from ..refusal import MirrorMovedError, RefusedCommandError
from . import names_in
from .channels import ChannelAccess, PvAccess, Record

_TIMEOUT, _TIMEOUT_AT_START = 0.4, 2.0
_READ_BACK_EVERY = 0.05
# No IOC restarts in less, and reading first would delay each command.
_IDLE_SECONDS = 0.2


class EpicsActuator:
    """It does not wait for a move to end, so a motor can be given a new goal on its way.

    `expected` is where the mirror should be. It outlasts a connection, and so is a list to change.
    """

    def __init__(self, url: str, dims: int, control: Control, expected: list[float]) -> None:
        self._names, scheme = names_in(url, "U_NAME,V_NAME", 2), url.partition(":")[0]
        if len(set(self._names)) < max(dims, len(self._names)):
            raise PhotonlockError(f"{url} needs two different variables: {scheme}://U_NAME,V_NAME")
        self._control, self._expected = control, expected
        self._channels = (ChannelAccess if scheme == "ca" else PvAccess)(self._names)
        self._held: list[tuple[float, float]] = []
        """The least and the greatest value that each record has been seen to take."""
        self._read_at = -math.inf

    def position(self) -> Point | None:
        if position := self._position_in(self._at_start):
            self._expected[:] = position
        return position

    def bounds(self) -> Bounds | None:
        """Where only one axis states limits, the other has those of the settings."""
        u, v, *_ = *(each and each.limits for each in self._at_start), None
        return (u or self._control.bounds[0], v or self._control.bounds[1]) if u or v else None

    def send(self, seq: int, t: int, u: float, v: float) -> None:
        values = [u, v][: len(self._names)]
        if time.monotonic() > self._read_at + _IDLE_SECONDS:
            self._require_where_expected(values)
        refusals = self._channels.put(values, _TIMEOUT)
        if any(refusals) or not self._is_proven(values):
            held, self._held = self._held or [(value, value) for value in values], []
            self._read_back(values, refusals)
            self._held = [
                (min(*ends, at), max(*ends, at)) for ends, at in zip(held, values, strict=True)
            ]
            self._read_at = time.monotonic()
        self._expected[:] = u, v

    def close(self) -> None:
        self._channels.close()

    def _position_in(self, records: list[Record | None]) -> Point | None:
        values = [each.value for each in records if each and each.is_defined]
        if len(values) < len(self._names):
            return None
        return values[0], values[1] if len(values) > 1 else self._control.initial[1]

    def _require_where_expected(self, values: list[float]) -> None:
        """An IOC that restarts, or a person, may have moved it. The slew must count from there."""
        records = self._channels.get(_TIMEOUT)
        position, places = self._position_in(records), (values, self._expected)
        is_known = any(
            all(r and r.holds(at) for r, at in zip(records, each, strict=False)) for each in places
        )
        if position and not is_known:
            raise MirrorMovedError(position, functools.partial(self._expect, position))

    def _expect(self, position: Point) -> None:
        self._expected[:] = position

    def _is_proven(self, values: list[float]) -> bool:
        """Reading back delays the next command, and no value between two that held is clamped."""
        is_fresh = time.monotonic() <= self._read_at + _READ_BACK_EVERY
        if not (self._held and is_fresh and self._channels.confirms_writes):
            return False
        return all(
            least <= at <= most for (least, most), at in zip(self._held, values, strict=True)
        )

    def _read_back(self, values: list[float], refusals: list[str | None]) -> None:
        """A record that clamps reports success, so only this tells."""
        records = self._channels.get(_TIMEOUT)
        self._expected[:] = self._position_in(records) or self._expected
        for name, value, refusal, record in zip(
            self._names, values, refusals, records, strict=True
        ):
            if refusal:
                cause = f"refused a command of {value:g} ({refusal[:60]})"
            elif record and not record.took(value):
                cause = f"holds {record.value:g} after a command of {value:g}"
            else:
                continue
            raise RefusedCommandError(f"the variable {name} {cause}: {_advice(record)}")

    @functools.cached_property
    def _at_start(self) -> list[Record | None]:
        try:
            return self._channels.get(_TIMEOUT_AT_START)
        except PhotonlockError:
            return [None] * len(self._names)


def _advice(record: Record | None) -> str:
    if record and record.limits:
        least, most = record.limits
        return f"its limits are {least:g} to {most:g}, and control.range must lie within them"
    return "it states no limits, so check control.range against the device"
