"""A Timepix3 camera's raw stream over TCP."""

from collections.abc import Iterator

from ..network.address import parse_address
from ..network.listener import StreamListener
from ..network.packet_sources import IDLE_SECONDS
from ..settings import SourceSettings
from ..source import Batch, Source
from .connector import StreamConnector
from .decoder import MAGIC
from .layout import CHIP_SIDE, Layout
from .photons import PhotonStream

SCHEMES = ("tpx3", "tpx3+connect")


def open_timepix(url: str, settings: SourceSettings) -> Source:
    """`tpx3://HOST:PORT` listens, and `tpx3+connect://HOST:PORT` connects."""
    scheme, host, port = parse_address(url, SCHEMES)
    side = max(settings.detector.width or 0, settings.detector.height or 0)
    layout = Layout(settings.input.chips or (4 if side > CHIP_SIDE else 1), settings.input.chip_gap)
    # This loads the kernels, which must be done before the camera can send.
    stream = PhotonStream(layout, settings.input)
    if scheme == "tpx3":
        listener = StreamListener(host, port, MAGIC, settings.input.senders)
        return ListeningTimepix(listener, stream, layout.size)
    return LiveTimepix(StreamConnector(host, port), stream, layout.size)


class LiveTimepix:
    """Each connection is a new measurement, with its own clock."""

    progress = None
    is_conditioned = True

    def __init__(
        self, link: StreamListener | StreamConnector, stream: PhotonStream, size: tuple[int, int]
    ) -> None:
        self._link, self._stream, self.size = link, stream, size
        self.focus = stream.focus

    def batches(self) -> Iterator[Batch]:
        while not self._link.closed:
            size = self._link.read_into(self._stream.space(), IDLE_SECONDS)
            if size is None:
                yield self._stream.idle()
            elif size:
                yield self._stream.decode(size, live=True)
            else:
                yield from self._stream.finish()

    def close(self) -> None:
        self._link.close()


class ListeningTimepix(LiveTimepix):
    def __init__(self, link: StreamListener, stream: PhotonStream, size: tuple[int, int]) -> None:
        super().__init__(link, stream, size)
        self.address = link.address
