"""The stream's estimates and commands, on NATS subjects."""

import asyncio
import contextlib
import logging
import re
from importlib.metadata import version
from typing import Any
from urllib.parse import unquote, urlsplit

from ...core.errors import PhotonlockError
from ...core.settings.section import without_secrets
from ...hardware.extras import import_extra
from .feed import Feed

log = logging.getLogger("photonlock")

_KINDS = "estimate", "command"
_MOST_WAITING = 256
_FIRST_TO_INSIST_ON_TLS = [2, 17]
_TIMEOUT, _RETRY_AFTER = 2.0, 0.5


class NatsPublisher:
    """A message counts as sent once the broker has answered a ping that followed it.

    Nothing is kept for a broker that is away, since old estimates would pass for new ones.
    """

    def __init__(self, url: str, feed: Feed) -> None:
        self.sent = self.unsent = 0
        self.error: str | None = None
        self._nats = import_extra("nats", "nats", "NATS")
        self._url, self._name, self._feed = urlsplit(url), without_secrets(url), feed
        if self._url.scheme == "tls" and _version_of_the_client() < _FIRST_TO_INSIST_ON_TLS:
            raise PhotonlockError(
                "this nats-py would send the password in clear to a broker that offers no TLS: "
                'run pip install --upgrade "nats-py>=2.17"'
            )
        self._subject = self._url.path.strip("/").replace("/", ".")
        self._waiting: list[tuple[str, str]] = []
        self._has_news, self._is_connected = asyncio.Event(), False

    def offer(self, seq: int) -> None:
        messages = [(kind, text) for kind in _KINDS for text in self._feed.texts(seq, [kind])]
        if self._is_connected and len(self._waiting) < _MOST_WAITING:
            self._waiting += messages
            self._has_news.set()
        else:
            self.unsent += len(messages)

    async def run(self) -> None:
        while True:
            client = self._nats.NATS()
            try:
                await self._send_through(client)
            except (OSError, self._nats.errors.Error) as error:
                cause = str(client.last_error or error) or "it does not answer"
                if self.error is None:
                    log.warning("cannot publish to %s, and will try again: %s", self._name, cause)
                self.error = cause
            finally:
                self.unsent += len(self._waiting)
                self._waiting, self._is_connected = [], False
                with contextlib.suppress(Exception):
                    await asyncio.wait_for(client.close(), _RETRY_AFTER)
            await asyncio.sleep(_RETRY_AFTER)

    async def _send_through(self, client: Any) -> None:
        url = self._url
        user, password = (part and unquote(part) for part in (url.username, url.password))
        secrets = {"user": user, "password": password} if password else {"token": user}
        async with asyncio.timeout(_TIMEOUT):
            await client.connect(
                f"{url.scheme}://{url.netloc.rpartition('@')[2]}",
                _ignore,
                name="photonlock",
                allow_reconnect=False,
                **secrets,
            )
        self._is_connected = True
        with self._feed.unapplied.taking_commands():
            await self._keep_sending(client)

    async def _keep_sending(self, client: Any) -> None:
        while await self._has_news.wait():
            self._has_news.clear()
            count = len(self._waiting)
            async with asyncio.timeout(_TIMEOUT):
                for kind, text in self._waiting[:count]:
                    await client.publish(f"{self._subject}.{kind}", text.encode())
                await client.flush(2 * _TIMEOUT)
            # A broker that forbids the subject says so, but keeps the connection.
            if client.last_error:
                raise client.last_error
            del self._waiting[:count]
            self.sent, self.error = self.sent + count, None


def _version_of_the_client() -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version("nats-py"))[:2]]


async def _ignore(error: Exception) -> None:
    """The library would log a traceback for what the next call raises anyway."""
