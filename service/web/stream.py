"""The `/v1/stream` websocket."""

import asyncio
import contextlib
from typing import Annotated, Literal

from fastapi import WebSocket, WebSocketDisconnect
from pydantic import Field

from ...core.errors import PhotonlockError
from ...core.estimates import State, step_of
from ...core.settings.section import Section
from .engine_process import EngineProcess, Unavailable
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
    beam: str | None = None
    mirror: str | None = None


class _Reader:
    """What one subscriber has yet to be told of one beam."""

    def __init__(self, feed: Feed, wanted: list[str] | None, mirrors: list[str] | None) -> None:
        self._feed, self._wanted, self._mirrors = feed, wanted, mirrors
        self._knocks, self._warned = feed.knocks, list[str]()

    async def texts(self, seq: int) -> list[str]:
        feed, wanted = self._feed, self._wanted
        texts = feed.texts(seq, wanted, self._mirrors)
        if wanted is None or "knock" in wanted:
            texts, self._knocks = texts + feed.knocks_since(self._knocks), feed.knocks
        if wanted and "warning" in wanted:
            warned, self._warned = self._warned, await feed.warnings()
            texts = [text for text in self._warned if text not in warned] + texts
        return texts


class Streams:
    def __init__(
        self, engine: EngineProcess, feeds: dict[str, Feed], grids: dict[str, GridHub], most: int
    ) -> None:
        self._most = most
        self.subscribers = 0
        self._engine, self._feeds, self._grids = engine, feeds, grids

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
            beam = self._engine.part(query.beam, query.mirror).beam
            if query.format == "json":
                feeds = [self._feeds[beam]] if query.beam else list(self._feeds.values())
                await self._send_newest(websocket, query, feeds)
            else:
                await self._send_grid(websocket, self._grids[beam], query.every)
        except (PhotonlockError, Unavailable) as error:
            code = _TRY_AGAIN_LATER if isinstance(error, Unavailable) else _POLICY_VIOLATION
            reason = str(error).encode()[:_LONGEST_REASON].decode(errors="ignore")
            await websocket.close(code, reason)

    async def _send_newest(
        self, websocket: WebSocket, query: StreamQuery, feeds: list[Feed]
    ) -> None:
        wanted = query.types.split(",") if query.types else None
        if wanted and set(wanted).isdisjoint(_TYPES):
            raise PhotonlockError(f"types must name some of {', '.join(_TYPES)}")
        async with contextlib.AsyncExitStack() as stack:
            if wanted is None or "command" in wanted:
                stack.enter_context(feeds[0].unapplied.taking_commands())
            for feed in feeds:
                await stack.enter_async_context(feed.wanted_at(query.rate))
            # Every beam's snapshots hold all the commands, so only the first's are sent.
            mirrors = [query.mirror] if query.mirror else None
            readers = [_Reader(feed, wanted, mirrors if feed is feeds[0] else []) for feed in feeds]
            async for seq in ticks(query.rate):
                for reader in readers:
                    with contextlib.suppress(Unavailable):
                        for text in await reader.texts(seq):
                            await websocket.send_text(text)

    async def _send_grid(self, websocket: WebSocket, grids: GridHub, every: float) -> None:
        if step_of(every) and every < MIN_EVERY:
            raise PhotonlockError(f"every must be 0, or at least {MIN_EVERY:g} s")
        async with grids.subscription(every) as mailbox:
            states = [str(state) for state in State]
            dtype = grids.dtype.descr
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
