"""An encoder written from the manual, and a tally of what a reader makes of its bytes."""

import struct
from collections import Counter

from photonlock.hardware.wire.decoder import StreamDecoder


def rows(first, count, clock=0):
    return [(clock + 10 * i, i % 64 + 0.25, i % 7 + 0.5) for i in range(first, first + count)]


def packet(first, count, index=None, clock=0):
    header = b"PLE1" + struct.pack("<IQ", count, first if index is None else index)
    return header + b"".join(struct.pack("<qff", *row) for row in rows(first, count, clock))


def command(seq=1, t=2, u=3.0, v=4.0):
    return b"PLC1" + struct.pack("<Iqff", seq, t, u, v)


def other(tag, body):
    return tag + struct.pack("<I", len(body)) + body


class Tally:
    def __init__(self, batches=()):
        self.rows = []
        self.gaps = Counter()  # events lost, by the number delivered before them
        self.skipped = Counter()
        self.sizes = []
        self.add(batches)

    @property
    def lost(self):
        return self.gaps.total()

    def add(self, batches):
        for batch in batches:
            if batch.lost:
                self.gaps[len(self.rows)] += batch.lost
            self.rows += batch.events.tolist()
            self.skipped.update(batch.skipped)
            self.sizes.append(len(batch.events))


def decode(data, cuts=(), decoder=None, tally=None):
    """Feed one whole stream, in pieces that end at `cuts`."""
    decoder, tally = decoder or StreamDecoder(), tally or Tally()
    at = 0
    for cut in [*sorted(min(cut, len(data)) for cut in cuts), len(data)]:
        while at < cut:
            space = decoder.space()
            size = min(cut - at, len(space))
            space.data[:size] = data[at : at + size]
            tally.add(decoder.decode(size))
            at += size
    tally.add(decoder.finish())
    return tally
