"""The start of a pass, for compiled code that cannot wait for Python."""

from typing import Any, NamedTuple

from .arrays import Bits, Flags, Floats
from .compiler.jit import inlined
from .compiler.linking import Linked, call
from .compiler.records import Records
from .estimates import Estimates
from .events import Events
from .evidence.lock import Lock
from .evidence.readers import Readers
from .stream.history import EVENTS_PER_PASS
from .stream.lateness import Deliveries, hear

# What `Screen.sift` returns, and then how many of the events that it kept the loop took.
Begun = tuple[int, int, int, bool, int]

_is_calm = inlined(vars(Lock)["is_calm"].fget)


class Parts(NamedTuple):
    """All that a pass uses. Any call of the tracker from Python may replace some of it."""

    loop: Linked
    noise: Any
    bits: Bits
    rectangles: Floats
    schedule: Any
    rows: Estimates
    events: Events
    shifts: Floats
    flags: Flags
    sift: Linked
    fill: Linked
    deliveries: Records[Deliveries]
    readers: Records[Readers]


@inlined
def begin_pass(parts: Parts, count: int, due: int, events: Events) -> tuple[Begun, bool]:
    """Go as far as the loop's first stop. `Tracker.take_quickly` must then be given the result.

    Also returns whether all that remains can wait until a command has gone.
    """
    start = count % len(parts.events)
    space = parts.events[start : start + EVENTS_PER_PASS]
    taken, kept, newest, restarted = call(parts.sift, (events, space))
    if not kept:
        return (taken, kept, newest, restarted, 0), False
    stop = start + min(kept, due)
    shifts, flags = parts.shifts[start : start + kept], parts.flags[start:stop]
    if len(shifts):
        call(parts.fill, (space[:kept], shifts))
    hear(parts.deliveries, space[0].t, newest)
    flags[:] = False
    batch = parts.events[start:stop], shifts, (parts.noise, flags)
    stepped = call(
        parts.loop, ((parts.bits, parts.rectangles), batch, (parts.schedule, parts.rows))
    )
    lock = parts.readers[0].lock
    can_wait = _is_calm(lock) or not (lock.calling or stepped == due)
    is_whole = taken == len(events) and stepped == kept and not restarted
    return (taken, kept, newest, restarted, stepped), is_whole and can_wait
