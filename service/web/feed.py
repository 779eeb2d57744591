"""The newest word from the tracking process, shared by every route and subscriber."""

import asyncio
import contextlib
import json
import math
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Container
from typing import Any

from ...core.events import SECOND
from .engine_process import BeamEnd, Unavailable
from .messages import companion_messages, estimate_fields, standing_warnings
from .unapplied import Unapplied

_STALE_AFTER = 1.0
_HUNG_AFTER, _LOOKS_TO_GIVE_UP = 10.0, 2
_DRAIN_PERIOD = 0.25
_KNOCKS_KEPT = 256
_WARNINGS_PERIOD = 0.5


def _compact(message: dict[str, Any]) -> str:
    return json.dumps(message, separators=(",", ":"), allow_nan=False)


async def ticks(rate: float) -> AsyncIterator[int]:
    """Their numbers, which skip those that the reader was too slow for."""
    began, seq = time.monotonic(), 0
    while True:
        yield seq
        elapsed = time.monotonic() - began
        seq = max(seq + 1, int(elapsed * rate))
        await asyncio.sleep(seq / rate - elapsed)


class Feed:
    """One beam's."""

    def __init__(self, beam: BeamEnd, unapplied: Unapplied) -> None:
        self.beam, self._engine, self.unapplied = beam, beam.engine, unapplied
        is_bench = self._engine.is_bench
        self.name = {"beam": beam.name} if is_bench else {}
        """The field that names it in a message, if any."""
        self._mirrors = [{"mirror": name} if is_bench else {} for name in self._engine.mirrors]
        self._snapshot: Any = None
        self._texts: tuple[str, list[tuple[str, str | None, str]]] | None = None
        self._rates: Counter[float] = Counter()
        self._demand = 0.0
        self._stale_looks = 0
        self.knocks = 0
        self._knocks: deque[tuple[int, str]] = deque(maxlen=_KNOCKS_KEPT)
        self._demand_changed = asyncio.Event()
        self._warnings: list[str] = []
        self._warnings_expire = 0.0

    def newest(self) -> Any:
        """The newest snapshot. One that has gone stale is never passed off as live."""
        stale_before = time.monotonic() - _STALE_AFTER
        self._drain()
        if self._snapshot is None:
            raise Unavailable(self._engine.failure or self._engine.starting)
        if self._engine.failure or self._snapshot["published"] < stale_before:
            raise Unavailable(self._engine.failure or "the tracking process has stalled")
        return self._snapshot

    def texts(
        self, seq: int, types: Container[str] | None, mirrors: Container[str] | None = None
    ) -> list[str]:
        """The stream's messages for one tick, encoded once however many subscribe.

        Commands are those of `mirrors`, or else of all.
        """
        snapshot = self.newest()
        if self._texts is None:
            companions = [
                (
                    each["type"],
                    each.get("mirror"),
                    _compact(each if "u" in each else each | self.name),
                )
                for each in companion_messages(snapshot, self._mirrors)
            ]
            self._texts = _compact(self.estimate())[1:], companions
        fields, companions = self._texts
        texts = ("estimate", None, f'{{"type":"estimate","seq":{seq},{fields}'), *companions
        return [
            text
            for kind, mirror, text in texts
            if (types is None or kind in types)
            and (mirror is None or mirrors is None or mirror in mirrors)
        ]

    def estimate(self) -> dict[str, Any]:
        """That of the snapshot which `newest` last gave."""
        return estimate_fields(self._snapshot) | self.name

    def knocks_since(self, seq: int) -> list[str]:
        return [text for number, text in self._knocks if number > seq] if seq < self.knocks else []

    async def status(self, mirror: str | None = None) -> dict[str, Any]:
        """The tracking process's, with the warning that only this process can give."""
        status = await self._engine.call(self._engine.part(self.beam.name, mirror), "status")
        status["warnings"] += self.unapplied.warnings(status["control"])
        return status

    async def warnings(self) -> list[str]:
        """A message for each warning and fault that stands now."""
        if time.monotonic() > self._warnings_expire:
            self._warnings_expire = time.monotonic() + _WARNINGS_PERIOD
            self._warnings = [
                _compact({"type": "warning", "message": text} | self.name)
                for text in standing_warnings(await self.status())
            ]
        return self._warnings

    @contextlib.asynccontextmanager
    async def wanted_at(self, rate: float) -> AsyncIterator[None]:
        self._rates[rate] += 1
        self._demand_changed.set()
        try:
            yield
        finally:
            self._rates -= Counter([rate])
            self._demand_changed.set()

    async def run(self) -> None:
        """Keep the ring from filling, and the tracking process told how fast to publish."""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_DRAIN_PERIOD):
                    await self._demand_changed.wait()
            self._demand_changed.clear()
            self._watch_for_a_hang()
            if (demand := max(self._rates, default=0.0)) != self._demand:
                # A call that times out may still take effect, so the old demand may not stand.
                self._demand = math.nan
                with contextlib.suppress(Unavailable):
                    await self.beam.call("set_demand", demand)
                    self._demand = demand

    def _watch_for_a_hang(self) -> None:
        """Counts our own looks and not seconds, in case it was this process that stood still."""
        before = self._snapshot
        self._drain()
        is_stale = before is self._snapshot and self._engine.ready and self._age() > _STALE_AFTER
        self._stale_looks = self._stale_looks + 1 if is_stale else 0
        if self._stale_looks > _LOOKS_TO_GIVE_UP and self._age() > _HUNG_AFTER:
            self._engine.give_up(f"the tracking process hung for {_HUNG_AFTER:g} s")

    def _age(self) -> float:
        return 0.0 if self._snapshot is None else time.monotonic() - self._snapshot["published"]

    def _drain(self) -> None:
        ring = self.beam.snapshots
        while len(records := ring.peek(ring.capacity)):
            for seq, t, dx, dy in records["knock"][records["knock"]["seq"] > self.knocks].tolist():
                if seq > self.knocks:
                    message = {"type": "knock", "seq": seq, "t": t / SECOND, "dx": dx, "dy": dy}
                    self.knocks = seq
                    self._knocks.append(
                        (seq, _compact(message | {"size": math.hypot(dx, dy)} | self.name))
                    )
            self._snapshot, self._texts = records[-1].copy(), None
            ring.release(len(records))
