"""The `/v1/stream` websocket."""

import asyncio
import contextlib
from typing import Annotated, Literal

from fastapi import WebSocket, WebSocketDisconnect
from pydantic import Field

from ...core.errors import PhotonlockError
from ...core.estimates import State, step_of
from ...core.settings.section import Section
from .engine_process import Unavailable
from .feed import Feed, ticks
from .grids import GridHub

MAX_RATE = 1000.0
# The rows are computed on the tracking path, whether or not they are read.
MIN_EVERY = 1e-5

_POLICY_VIOLATION, _TRY_AGAIN_LATER = 1008, 1013
_LONGEST_REASON = 120
_TYPES = "estimate", "command", "knock", "warning", "truth"


class StreamQuery(Section):
    format: Literal["json", "binary"] = "json"
    rate: Annotated[float, Field(ge=0.001, le=MAX_RATE)] = 100.0
    every: float = 0.0
    types: str | None = None


class Streams:
    def __init__(self, feed: Feed, grids: GridHub, most: int) -> None:
        self._most = most
        self.subscribers = 0
        self._feed, self._grids = feed, grids

    async def serve(self, websocket: WebSocket) -> None:
        # A browser shows the reason for a close, but not for a refused handshake.
        # A browser that offers subprotocols insists on being answered with one.
        offered = websocket.scope.get("subprotocols") or [None]
        await websocket.accept("photonlock" if "photonlock" in offered else offered[0])
        if self.subscribers >= self._most:
            await websocket.close(_TRY_AGAIN_LATER, f"the limit is {self._most} subscribers")
            return
        self.subscribers += 1
        tasks = [asyncio.create_task(job(websocket)) for job in (self._talk, _await_disconnect)]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                with contextlib.suppress(WebSocketDisconnect):
                    task.result()
        finally:
            self.subscribers -= 1
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _talk(self, websocket: WebSocket) -> None:
        try:
            query = StreamQuery.parse(dict(websocket.query_params))
            if query.format == "json":
                await self._send_newest(websocket, query.rate, query.types)
            else:
                await self._send_grid(websocket, query.every)
        except (PhotonlockError, Unavailable) as error:
            code = _TRY_AGAIN_LATER if isinstance(error, Unavailable) else _POLICY_VIOLATION
            reason = str(error).encode()[:_LONGEST_REASON].decode(errors="ignore")
            await websocket.close(code, reason)

    async def _send_newest(self, websocket: WebSocket, rate: float, types: str | None) -> None:
        wanted = types.split(",") if types else None
        if wanted and set(wanted).isdisjoint(_TYPES):
            raise PhotonlockError(f"types must name some of {', '.join(_TYPES)}")
        gets_commands = wanted is None or "command" in wanted
        with self._feed.unapplied.taking_commands() if gets_commands else contextlib.nullcontext():
            await self._send_ticks(websocket, rate, wanted)

    async def _send_ticks(
        self, websocket: WebSocket, rate: float, wanted: list[str] | None
    ) -> None:
        knocks, warned = self._feed.knocks, []
        async with self._feed.wanted_at(rate):
            async for seq in ticks(rate):
                with contextlib.suppress(Unavailable):
                    texts = self._feed.texts(seq, wanted)
                    if wanted is None or "knock" in wanted:
                        texts, knocks = texts + self._feed.knocks_since(knocks), self._feed.knocks
                    if wanted and "warning" in wanted:
                        standing = await self._feed.warnings()
                        texts, warned = [w for w in standing if w not in warned] + texts, standing
                    for text in texts:
                        await websocket.send_text(text)

    async def _send_grid(self, websocket: WebSocket, every: float) -> None:
        if step_of(every) and every < MIN_EVERY:
            raise PhotonlockError(f"every must be 0, or at least {MIN_EVERY:g} s")
        async with self._grids.subscription(every) as mailbox:
            states = [str(state) for state in State]
            dtype = self._grids.dtype.descr
            await websocket.send_json({"type": "dtype", "dtype": dtype, "states": states})
            while True:
                item = await mailbox.get()
                if isinstance(item, bytes):
                    await websocket.send_bytes(item)
                else:
                    await websocket.send_json({"type": "gap", "missed": item})


async def _await_disconnect(websocket: WebSocket) -> None:
    while (await websocket.receive())["type"] != "websocket.disconnect":
        pass
