"""From a datagram to its command in one kernel, with no Python and no allocation.

It takes the steps of `Pipeline._take_at_once`, through the same kernels, and stops at the first
thing that is out of the ordinary. Python carries on from there.
"""

from typing import Any, NamedTuple

from ...core.arrays import Ints
from ...core.compiler.jit import inlined, kernel
from ...core.compiler.linking import Linked, call
from ...core.compiler.records import Record, Records
from ...core.events import Events
from ...core.passes import Begun, Parts, begin_pass
from ...core.stream.lateness import known_until
from ...hardware.live.clock import Anchor, expect, follow, follow_mark, time_at
from ...hardware.network.packet_sources import Received, Receiver, receive
from ...hardware.network.system_calls import monotonic, send, wait_to_read
from ...hardware.rawbytes import Bytes
from ...hardware.wire.scanner import NEEDS_BYTES, NO_MARK
from .intake import FEW_EVENTS
from .turn import take_if_free

CLOSED = -1


class Permit(Record):
    """What the kernel may do. Python writes it last thing before it gives up the turn."""

    version: int
    """That of the tracker's `Parts`, or CLOSED. A kernel that is waiting may hold older ones."""
    queued: int
    """How many arrivals the intake had queued, all of which have been taken in."""
    count: int
    due: int
    # A command may be made between these host times.
    earliest: float
    latest: float
    sent_at: float
    seq: int
    fd: int
    """The actuator's socket, or -1 if the command is not to be sent."""


class Outcome(Record):
    """What the kernel did. From `now` on, the fields are those of `Steered`."""

    has_turn: bool
    arrived: float
    """0 if it left the events alone."""
    has_steered: bool
    now: int
    host: float
    u: float
    v: float
    is_holding: bool
    is_suspect: bool
    error: int
    done: float


class Fixed(NamedTuple):
    """The arguments that never change."""

    receiver: Receiver
    turn: int
    permits: Records[Permit]
    outcomes: Records[Outcome]
    anchors: Records[Anchor]
    steer: Linked
    packets: Any
    scratch: Ints


@kernel
def answer(
    fixed: Fixed,
    parts: Parts,
    version: int,
    queued: int,
    fd: int,
    space: Bytes,
    seconds: float,
    spins: bool,
) -> tuple[Received | None, Begun]:
    """Wait for datagrams, as `UdpSource` does. A turn that it takes is left to the caller."""
    permit, outcome, nothing = fixed.permits[0], fixed.outcomes[0], (0, 0, 0, False, 0)
    outcome.has_turn, outcome.arrived, outcome.has_steered = False, 0.0, False
    if not wait_to_read(fixed.scratch, fd, seconds, spins):
        return None, nothing
    received = receive(fixed.receiver, fd, space)
    reason, start, stop, lost, duplicates, malformed, mark = received[1]
    is_plain = reason == NEEDS_BYTES and not (lost or duplicates or malformed)
    if not (is_plain and 0 < stop - start <= FEW_EVENTS and take_if_free(fixed.turn)):
        return received, nothing
    outcome.has_turn = True
    if permit.version != version or permit.queued != queued:
        return received, nothing
    return received, _track(fixed, parts, fixed.receiver.events[start:stop], mark)


@inlined
def _track(fixed: Fixed, parts: Parts, events: Events, mark: int) -> Begun:
    permit, outcome = fixed.permits[0], fixed.outcomes[0]
    outcome.arrived = arrived = monotonic(fixed.scratch)
    expect(fixed.anchors, parts.deliveries, arrived)
    begun, is_done = begin_pass(parts, permit.count, permit.due, events)
    # An event that the screen did not keep may be held, and from before the mark.
    if is_done and (mark == NO_MARK or begun[1] == len(events)):
        follow(fixed.anchors, parts.deliveries, arrived, monotonic(fixed.scratch))
        if mark != NO_MARK:
            follow_mark(fixed.anchors, parts.deliveries, mark, arrived)
        _steer(fixed, parts, begun[2])
    return begun


@inlined
def _steer(fixed: Fixed, parts: Parts, newest: int) -> None:
    permit, outcome, host = fixed.permits[0], fixed.outcomes[0], monotonic(fixed.scratch)
    now = time_at(fixed.anchors, host)
    # Rows up to `newest` are yet to be given the mirror's shift, so no move may begin among them.
    if not (permit.earliest <= host <= permit.latest and now > newest):
        return
    arguments = now, known_until(parts.deliveries, now), host - permit.sent_at
    outcome.u, outcome.v, outcome.is_holding, outcome.is_suspect = call(fixed.steer, arguments)
    outcome.has_steered, outcome.now, outcome.host, outcome.error = True, now, host, -1
    outcome.done = monotonic(fixed.scratch)
    if permit.fd >= 0:
        packet = fixed.packets[0]
        packet.seq, packet.t, packet.u, packet.v = permit.seq, newest, outcome.u, outcome.v
        outcome.error = send(permit.fd, fixed.packets)
