"""Opening a source by its name."""

import math
import re
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from ..core.errors import PhotonlockError
from ..core.settings import MAX_SIDE
from .conditioning import conditioned
from .formats import open_file
from .formats.replay import Replay
from .live.arrival import TimedByArrival
from .live.checkup import CheckedSource
from .network.address import parse_address
from .network.packet_sources import TcpSource, UdpSource
from .plugins import load_plugin, plugin_names
from .quiet import quietly
from .settings import SourceSettings
from .simulator.array import SimulatedArray
from .simulator.source import SimulatedSource
from .source import Source
from .span import Span, WithinSpan
from .wire.parts import parts_in

AnySettings = TypeVar("AnySettings", bound=SourceSettings)

_LISTENERS = {"udp": UdpSource, "tcp": TcpSource}
_BARE_ADDRESS = re.compile(r"(([\w.-]*|\[[\w:.%]+\]):)?\d{1,5}")
_TIMEPIX_SCHEMES = ("tpx3", "tpx3+connect")


def open_source(name: str, settings: SourceSettings, speed: float = math.inf) -> Source:
    """`name` is `sim`, a URL or a file. `speed` paces the first and the last."""
    if name == "sim":
        return SimulatedSource(SimulatedArray(settings), speed)
    source, span = _open(name, settings), Span(settings.input)
    if source.progress is None:
        detector = settings.sized(source.size).detector
        size = detector.size if detector.width and detector.height else None
        source = TimedByArrival(source) if settings.input.clock == "host" else source
        return conditioned(CheckedSource(source, name, size), settings)
    source = conditioned(source, settings)
    # A folder chooses its own parts.
    if span.is_given and not (Path(name).is_dir() and parts_in(Path(name))):
        source = WithinSpan(source, span)
    return Replay(source, speed) if math.isfinite(speed) else source


def _open(name: str, settings: SourceSettings) -> Source:
    scheme, is_url, _ = name.partition("://")
    if not is_url and _BARE_ADDRESS.fullmatch(name) and not Path(name).exists():
        address = name if name[0] != ":" and ":" in name else f"127.0.0.1:{name.lstrip(':')}"
        raise PhotonlockError(
            f"{name} is no file. To listen there, write udp://{address} or tcp://{address}"
        )
    if not is_url:
        plugin = load_plugin("sources", Path(name).suffix.lower())
        return plugin(name, settings) if plugin else open_file(Path(name), settings)
    if scheme in _LISTENERS:
        return _LISTENERS[scheme](*parse_address(name)[1:], settings.input.senders)
    if scheme in _TIMEPIX_SCHEMES:
        from .timepix.live import open_timepix

        return open_timepix(name, settings)
    if plugin := load_plugin("sources", scheme):
        return plugin(name, settings)
    if scheme == "pva":
        from .epics.images import ImageSource

        return ImageSource(name, settings)
    if scheme == "mm":
        from .micro_manager.camera import MicroManagerCamera

        return MicroManagerCamera(name)
    known = [*_LISTENERS, *_TIMEPIX_SCHEMES, "pva", "mm", *plugin_names("sources")]
    schemes = ", ".join(f"{scheme}://" for scheme in known if not scheme.startswith("."))
    raise PhotonlockError(f"no source is called {scheme}://. There are {schemes}")


def plain_udp(source: Source) -> UdpSource | None:
    """The UDP source whose events `source` yields unchanged, if there is one."""
    inner = source.checked if isinstance(source, CheckedSource) else None
    return inner if type(inner) is UdpSource else None


def sized_for(name: str, source: Source, settings: AnySettings) -> AnySettings:
    """Fill in `[detector]` from `source`, and its size if need be from a pass over a recording."""
    settings = settings.sized(source.size)
    if channels := getattr(source, "channels", None):
        settings = settings.updated(detector={"channels": settings.detector.channels or channels})
    if (
        exposure := getattr(source, "exposure", None)
    ) is not None and settings.input.exposure is None:
        settings = settings.updated(input={"exposure": exposure})
    if (settings.detector.width and settings.detector.height) or source.progress is None:
        return settings
    farthest = [0.0, 0.0]
    with quietly(), closing(_open(name, settings)) as again:
        for batch in again.batches():
            if batch.frame:
                return settings.sized(batch.frame.pixels.shape[::-1])
            for number, axis in enumerate("xy"):
                places = batch.events[axis]
                plausible = places < MAX_SIDE - 0.5
                farthest[number] = places.max(initial=farthest[number], where=plausible)
    width, height = (math.floor(float(place) + 0.5) + 1 for place in farthest)
    return settings.sized((width, height))
