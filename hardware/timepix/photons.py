"""Timepix3 bytes to batches of photons: what a file and a live stream share."""

import logging
from collections.abc import Iterator

from ..conditioning import Conditioner
from ..conditioning.hits import Hits
from ..rawbytes import Bytes
from ..settings import Input
from ..source import Batch
from .decoder import HitDecoder
from .layout import Layout

# Hits of a quad have been seen 1.23 ms out of order.
DEFAULT_REORDER = 0.003
DEFAULT_CLUSTER = 500e-9

_log = logging.getLogger("photonlock")


class PhotonStream:
    def __init__(self, layout: Layout, settings: Input) -> None:
        self._layout, self._decoder = layout, HitDecoder(layout)
        self._conditioner = Conditioner(
            DEFAULT_REORDER if settings.reorder is None else settings.reorder,
            DEFAULT_CLUSTER if settings.cluster is None else settings.cluster,
            settings.thin,
        )
        self._warned, self._thinner = False, self._conditioner.thinner
        self.focus = self._conditioner.focus

    @property
    def was_cut(self) -> bool:
        return self._decoder.was_cut

    def space(self) -> Bytes:
        self._decoder.thin(self._thinner.thinning)
        return self._decoder.space()

    def decode(self, size: int, live: bool = False) -> Batch:
        """Take the `size` bytes that were written into `space()`."""
        return self._condition(self._decoder.decode(size), live)

    def idle(self) -> Batch:
        return self._conditioner.idle()

    def finish(self) -> Iterator[Batch]:
        yield self._condition(self._decoder.finish())
        yield self._conditioner.finish()

    def _condition(self, hits: Hits, live: bool = False) -> Batch:
        skipped = self._decoder.take_skipped()
        if "unexpected_chip" in skipped and not self._warned:
            self._warned = True
            self._warn_of_chip(self._decoder.stray_chip)
        if len(hits):
            self._thinner.count(len(hits) + self._decoder.take_thinned(), hits.item(-1)[0])
        # Triggers and global time keep coming in the dark, so only hits end a silence.
        ready = self.idle() if live and not len(hits) else self._conditioner.push(hits)
        return Batch(ready.events, skipped={**skipped, **ready.skipped}, mark=ready.mark)

    def _warn_of_chip(self, chip: int) -> None:
        if self._layout.chips == 1 and chip < 4:
            cause = "the camera is read as one chip. For a quad, set input.chips = 4"
        else:
            cause = "only one chip or a quad, with chips 0 to 3, can be read"
        _log.warning("hits from Timepix3 chip %d are skipped: %s", chip, cause)
