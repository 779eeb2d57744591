"""Shares each grid of estimates among the binary subscribers who asked for it."""

import asyncio
import contextlib
import itertools
from collections import deque
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

import numpy as np

from ...core.errors import PhotonlockError
from .engine_process import BeamEnd, Unavailable

MAX_GRIDS = 8
MAX_BACKLOG_BYTES = 8 * 2**20

_POLL_PERIOD = 0.005
# Under the 1 MiB that websocket clients accept by default.
_ROWS_PER_MESSAGE = 8192


class Mailbox:
    """Batches of rows that wait for one subscriber, and the number of rows in each gap."""

    def __init__(self, row_bytes: int) -> None:
        self._row_bytes = row_bytes
        self._items: deque[bytes | int] = deque()
        self._bytes = 0
        self._filled = asyncio.Event()

    def put_rows(self, data: bytes) -> None:
        if self._bytes + len(data) > MAX_BACKLOG_BYTES:
            self.put_gap(len(data) // self._row_bytes)
            return
        self._items.append(data)
        self._bytes += len(data)
        self._filled.set()

    def put_gap(self, missed: int) -> None:
        if self._items and isinstance(last := self._items[-1], int):
            self._items[-1] = last + missed
        else:
            self._items.append(missed)
        self._filled.set()

    async def get(self) -> bytes | int:
        while not self._items:
            self._filled.clear()
            await self._filled.wait()
        item = self._items.popleft()
        self._bytes -= len(item) if isinstance(item, bytes) else 0
        return item


@dataclass
class _Grid:
    number: int
    mailboxes: list[Mailbox] = field(default_factory=list)
    next_index: int = 0


class GridHub:
    def __init__(self, beam: BeamEnd) -> None:
        self._beam, self.dtype = beam, beam.estimate_type
        self._grids: dict[float, _Grid] = {}
        self._numbers = itertools.count()
        self._wanted = asyncio.Event()

    @contextlib.asynccontextmanager
    async def subscription(self, every: float) -> AsyncIterator[Mailbox]:
        if every not in self._grids and len(self._grids) == MAX_GRIDS:
            raise PhotonlockError(f"at most {MAX_GRIDS} different values of every can be in use")
        grid = self._grids.setdefault(every, _Grid(next(self._numbers)))
        grid.mailboxes.append(mailbox := Mailbox(self.dtype.itemsize))
        self._wanted.set()
        try:
            await self._beam.call("open_grid", grid.number, every)
            yield mailbox
        finally:
            grid.mailboxes.remove(mailbox)
            if not grid.mailboxes:
                del self._grids[every]
                with contextlib.suppress(Unavailable):
                    await self._beam.call("close_grid", grid.number)

    async def run(self) -> None:
        ring = self._beam.rows
        while True:
            await self._wanted.wait()
            records = ring.peek(_ROWS_PER_MESSAGE)
            for grid in self._grids.values():
                self._deliver(grid, records[records["grid"] == grid.number])
            ring.release(len(records))
            if not self._grids and not len(ring):
                self._wanted.clear()
            await asyncio.sleep(0 if len(records) == _ROWS_PER_MESSAGE else _POLL_PERIOD)

    @staticmethod
    def _deliver(grid: _Grid, records: np.ndarray) -> None:
        if not len(records):
            return
        for run in np.split(records, np.flatnonzero(np.diff(records["index"]) != 1) + 1):
            missed, data = int(run["index"][0]) - grid.next_index, run["estimate"].tobytes()
            grid.next_index = int(run["index"][-1]) + 1
            for mailbox in grid.mailboxes:
                if missed:
                    mailbox.put_gap(missed)
                mailbox.put_rows(data)
