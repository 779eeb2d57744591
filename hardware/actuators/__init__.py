"""Actuators: what carries commands to a mirror."""

import re
from collections.abc import Sequence
from typing import Protocol

from ...core.errors import PhotonlockError
from ...core.settings.bench import ONLY
from ..epics.actuator import EpicsActuator
from ..micro_manager.stage import MicroManagerStage
from ..plugins import load_plugin, plugin_names
from ..settings import SourceSettings
from ..simulator.source import SimulatedSource
from ..source import Source
from .outlets import Outlet, ThreadedOutlet
from .relative import RelativeMoves, is_relative
from .replies import Replies
from .serial_port import SerialActuator
from .simulated import SimulatedActuator
from .start import Start
from .udp import UdpActuator

__all__ = ["Actuator", "Outlet", "Start", "open_actuator"]


class Actuator(Protocol):
    """A way to a mirror. It is open once made, and has sent nothing.

    It may also have `position()` and `bounds()`, which give the fields of `Start` or None. They are
    called once, before any command, and must not move the mirror.
    """

    def send(self, seq: int, t: int, u: float, v: float) -> None:
        """Move to the absolute position (u, v), or raise. `t` is the newest event's time."""
        ...

    def close(self) -> None: ...


def open_actuator(
    settings: SourceSettings,
    source: Source | None,
    *,
    mirror: str = ONLY,
    others: Sequence[Source] = (),
) -> Outlet | None:
    """The outlet to the actuator that this mirror's settings name, or None if there is none.

    On a bench, `others` are the sources of its further beams.
    """
    sources = source, *others
    control = settings.of_mirror(mirror).control
    settings, url = settings.model_copy(update={"control": control}), control.actuator
    arrays = [each for each in sources if isinstance(each, SimulatedSource)]
    if url in (None, "sim") and arrays:
        return Outlet(SimulatedActuator(arrays, mirror))
    if url is None:
        return None
    if url == "sim":
        raise PhotonlockError('control.actuator = "sim" needs the source sim, whose mirror it is')
    scheme, is_url, _ = url.partition("://")
    if is_url and scheme == "udp":
        udp = UdpActuator(url)
        return Outlet(udp, udp)
    if is_url and scheme == "serial":
        has_v = control.answer is None or "v" in re.compile(control.answer).groupindex
        if settings.detector.dims > 1 and not has_v:
            raise PhotonlockError("control.answer needs the group (?P<v>...) as well as u")
        replies = None if control.reply is None else Replies(control.reply)
        if is_relative(control.template):
            moves = RelativeMoves(control.initial)
            return ThreadedOutlet(
                lambda: SerialActuator(url, control, replies, moves), url, None, moves
            )
        return ThreadedOutlet(lambda: SerialActuator(url, control, replies), url, replies)
    if is_url and (plugin := load_plugin("actuators", scheme)):
        return ThreadedOutlet(lambda: plugin(url, settings), url)
    if is_url and scheme in ("pva", "ca"):
        dims, expected = settings.detector.dims, list(control.initial)
        return ThreadedOutlet(lambda: EpicsActuator(url, dims, control, expected), url)
    if is_url and scheme == "mm":
        cores = [core for each in sources if (core := getattr(each, "micro_manager", None))]
        return ThreadedOutlet(lambda: MicroManagerStage(url, cores, settings), url)
    schemes = "udp", "serial", "pva", "ca", "mm", *plugin_names("actuators")
    known = ", ".join(f"{name}://" for name in schemes)
    raise PhotonlockError(f"control.actuator: none is called {url!r}. There are {known} and sim")
