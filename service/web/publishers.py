"""Estimates for other systems. They leave from the web process, so none can delay tracking."""

import asyncio
import contextlib
from typing import Any, Protocol

from ...core.settings.section import without_secrets
from ..settings import Service
from .engine_process import Unavailable
from .feed import Feed, ticks


class Publisher(Protocol):
    sent: int
    unsent: int
    error: str | None

    def offer(self, seq: int) -> None:
        """Send the feed's newest, without waiting."""
        ...

    async def run(self) -> None:
        """Until it is cancelled."""
        ...


class Publishers:
    def __init__(self, feed: Feed, settings: Service) -> None:
        """On a bench, the beam's name is added to each prefix and subject."""
        self._feed, self._rate, beam = feed, settings.publish_rate, feed.name.get("beam")
        self._by_name: dict[str, Publisher] = {}
        for url in settings.publish:
            if url.startswith("pva://"):
                from .to_epics import EpicsPublisher

                url += f"{beam}:" if beam else ""
                self._by_name[url] = EpicsPublisher(url, feed, settings)
            else:
                from .to_nats import NatsPublisher

                url = f"{url.rstrip('/')}/{beam}" if beam else url
                self._by_name[without_secrets(url)] = NatsPublisher(url, feed)

    def status(self) -> list[dict[str, Any]]:
        return [
            {"to": name, "sent": each.sent, "unsent": each.unsent, "error": each.error}
            for name, each in self._by_name.items()
        ]

    async def run(self) -> None:
        if self._by_name:
            await asyncio.gather(self._tick(), *(each.run() for each in self._by_name.values()))

    async def _tick(self) -> None:
        async with self._feed.wanted_at(self._rate):
            async for seq in ticks(self._rate):
                with contextlib.suppress(Unavailable):
                    for publisher in self._by_name.values():
                        publisher.offer(seq)
