"""The web process's handle on the tracking process."""

import asyncio
import contextlib
import os
import signal
import threading
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...core.errors import PhotonlockError
from ...hardware.ring import Ring
from ..children import spawn
from ..engine.link import (
    GRID_ROW_CAPACITY,
    SNAPSHOT_CAPACITY,
    Expired,
    Failure,
    Job,
    Part,
    Progress,
    Request,
)

_REPLY_TIMEOUT, _LAST_CHANCE = 1.5, 0.5
# Under the 5 s after which the page, httpx and EPICS clients stop waiting for an answer.
_CHANGE_WITHIN = 3.0
_MOST_WAITING = 64
_STOP_TIMEOUT, _LAST_WORDS_TIMEOUT = 9.0, 1.0
_MOST_SYMLINKS = 8


class Unavailable(Exception):
    """The tracking process cannot answer now."""


class Unconfirmed(Exception):
    """The tracking process ended with a change in its hands, which it may have made."""


@contextlib.asynccontextmanager
async def _reply_deadline() -> AsyncIterator[None]:
    """The last chance starts only once this process runs, in case it was the one to stand still."""
    loop = asyncio.get_running_loop()
    async with asyncio.timeout(None) as deadline:
        timer = loop.call_later(
            _REPLY_TIMEOUT, lambda: deadline.reschedule(loop.time() + _LAST_CHANCE)
        )
        try:
            yield
        finally:
            timer.cancel()


def _seen_from_outside(path: Path) -> Path:
    """/dev/stdout means ours, but the tracking process has others. Linux has a name for ours."""
    ours, step = Path("/proc/self/fd").resolve(), path
    with contextlib.suppress(OSError, ValueError):
        for _ in range(_MOST_SYMLINKS):
            if step.parent.resolve() == ours:
                return ours / step.name
            step = step.parent / step.readlink()
    return path


def _for_a_child(job: Job) -> Job:
    source = _seen_from_outside(Path(job.source))
    return replace(
        job,
        source=job.source if source == Path(job.source) else str(source),
        record=job.record and _seen_from_outside(job.record),
        output=job.output and _seen_from_outside(job.output),
    )


class BeamEnd:
    """The web process's end of one beam: its rings, and calls about it."""

    def __init__(self, engine: "EngineProcess", job: Job, name: str) -> None:
        snapshot, row = job.ring_types(name)
        self.snapshots = Ring.create(snapshot, SNAPSHOT_CAPACITY)
        self.rows, self.estimate_type = Ring.create(row, GRID_ROW_CAPACITY), row["estimate"]
        self.engine, self.name = engine, name
        part = Part(name, engine.mirrors[0])
        self.call, self.change = partial(engine.call, part), partial(engine.change, part)


class EngineProcess:
    def __init__(self, job: Job) -> None:
        cpu = job.settings.service.cpu
        if cpu is not None and not hasattr(os, "sched_getaffinity"):
            raise PhotonlockError("service.cpu needs Linux")
        if cpu is not None and cpu not in os.sched_getaffinity(0):
            raise PhotonlockError(f"service.cpu must be one of {sorted(os.sched_getaffinity(0))}")
        self.ready, self.starting = False, "the tracker is still starting"
        self.failure: str | None = None
        self._verdict: str | None = None
        self._files = [str(path) for path in (job.record, job.output) if path]
        self.is_bench, self.mirrors = job.settings.is_bench, job.settings.mirror_names
        self.beams = {name: BeamEnd(self, job, name) for name in job.settings.beam_names}
        self._replies: deque[asyncio.Future[Any]] = deque()
        self._turns = asyncio.Semaphore(_MOST_WAITING // 2)
        self._reader: threading.Thread | None = None
        self._last_words: str | None = None
        child = spawn("photonlock.service.engine")
        self._process, self._link = child.process, child.link
        if cpu is not None and (others := os.sched_getaffinity(0) - {cpu}):
            os.sched_setaffinity(self._process.pid, {cpu})
            os.sched_setaffinity(0, others)
        # If it has died already, the reader will say how.
        with contextlib.suppress(OSError):
            rings = {name: (end.snapshots.name, end.rows.name) for name, end in self.beams.items()}
            self._link.send((_for_a_child(job), rings))

    def part(self, beam: str | None = None, mirror: str | None = None) -> Part:
        """One that is left out is the first."""
        for kind, name, known in (("beam", beam, self.beams), ("mirror", mirror, self.mirrors)):
            if name is not None and name not in known:
                raise PhotonlockError(
                    f"there is no {kind} {name[:40]!a}: there are {', '.join(known)}"
                )
        return Part(beam or next(iter(self.beams)), mirror or self.mirrors[0])

    def listen(
        self,
        on_ready: Callable[[Any], None],
        on_progress: Callable[[str], None],
        on_failure: Callable[[], None],
    ) -> None:
        """Start handling the tracking process's messages on the running event loop."""
        loop = asyncio.get_running_loop()

        def receive(message: Any) -> None:
            if self.failure is not None:
                return
            if isinstance(message, Failure) and message.fatal:
                self.ready, self.failure = False, message.message
                for reply in self._replies:
                    if not reply.done():
                        reply.set_exception(ConnectionError())
                on_failure()
            elif isinstance(message, Progress):
                self.starting = f"the tracker is still starting ({message.message})"
                on_progress(message.message)
            elif not self.ready:
                self.ready = True
                on_ready(message)
            elif not (reply := self._replies.popleft()).done():
                reply.set_result(message)

        def deliver(message: Any) -> None:
            # The loop is closed by the time that `stop` is called.
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(receive, message)

        self._start_reading(deliver)

    async def call(self, part: Part, method: str, *arguments: Any) -> Any:
        """Run one of the pipeline's methods. It may still run after `Unavailable` is raised."""
        # More would fill the pipe of a hung process, and then block this one.
        if len(self._replies) >= _MOST_WAITING and any(each.cancelled() for each in self._replies):
            raise Unavailable("the tracking process does not answer")
        try:
            async with _reply_deadline():
                return await self._exchange(Request(method, part, arguments))
        except OSError:
            raise Unavailable(self.failure or "the tracking process does not answer") from None

    async def change(
        self, part: Part, method: str, *arguments: Any, asked: float | None = None
    ) -> Any:
        """Like `call`, but `Unavailable` means that the method has not run and never will.

        Until the request is sent, only this process can refuse it. From then on only the tracking
        process can, so its word is awaited with no deadline. A harmless call goes first, so that
        a stall which has already begun is refused promptly. `asked` is the time.monotonic() at
        which the user asked, if the request has had to queue.
        """
        expires = (time.monotonic() if asked is None else asked) + _CHANGE_WITHIN
        await self.call(part, "control_status")
        try:
            return await self._exchange(Request(method, part, arguments, expires))
        except OSError:
            cause = self.failure or "the tracking process has ended"
            raise Unconfirmed(f"the change may or may not have been made: {cause}") from None

    async def _exchange(self, request: Request) -> Any:
        async with self._turns:
            if not self.ready:
                raise Unavailable(self.failure or self.starting)
            self._link.send(request)
            self._replies.append(reply := asyncio.get_running_loop().create_future())
            answer = await reply
        if isinstance(answer, Expired):
            raise Unavailable("the tracking process had stalled, so the change was not made")
        if isinstance(answer, Failure):
            raise PhotonlockError(answer.message)
        return answer

    def give_up(self, reason: str) -> None:
        """Kill a tracking process that has hung. The service then stops, as for any death."""
        self._verdict = reason
        self._process.kill()

    def stop(self) -> None:
        """End the tracking process. If that goes wrong, `failure` says how."""
        reason = f"the tracking process did not stop within {_STOP_TIMEOUT:g} s"
        deadline = threading.Timer(_STOP_TIMEOUT, self.give_up, [reason])
        deadline.start()
        try:
            reader = self._reader or self._start_reading(lambda _: None)
            self._link.hang_up()
            code = self._process.wait()
        finally:
            deadline.cancel()
        # A plug-in's own child may hold the link open after the process has gone.
        reader.join(_LAST_WORDS_TIMEOUT)
        self._link.close()
        for beam in self.beams.values():
            beam.snapshots.close()
            beam.rows.close()
        # It ignores these signals from before it opens anything, so dying of one loses nothing.
        is_clean = code in (0, -signal.SIGINT, -signal.SIGTERM)
        self.failure = self.failure or self._last_words or (None if is_clean else self._death())

    def _start_reading(self, deliver: Callable[[Any], None]) -> threading.Thread:
        """A thread, since an event loop cannot wait for a pipe on every system."""
        self._reader = threading.Thread(target=self._read, args=[deliver], name="link", daemon=True)
        self._reader.start()
        return self._reader

    def _read(self, deliver: Callable[[Any], None]) -> None:
        try:
            while True:
                message = self._link.recv()
                if isinstance(message, Failure) and message.fatal:
                    self._last_words = self._last_words or message.message
                deliver(message)
        except EOFError:
            pass
        except Exception as error:
            self.give_up(f"a message from the tracking process could not be read ({error!r})")
        deliver(Failure(self._death(), fatal=True))

    def _death(self) -> str:
        code = self._process.wait()
        how = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited ({code})"
        cause = self._verdict or f"the tracking process {how}"
        return f"{cause}, so {' and '.join(self._files)} may end early" if self._files else cause
