"""Writes Timepix3 streams, and reads them back through the decoder."""

from collections import Counter

import numpy as np

from photonlock.hardware.timepix.decoder import HitDecoder
from photonlock.hardware.timepix.layout import Layout

TICKS = 40_000_000


def hit_words(ticks, column=0, row=0, tot=1, fine=0):
    ticks, column, row, tot, fine = (
        np.atleast_1d(field).astype(np.uint64) for field in (ticks, column, row, tot, fine)
    )
    address = (column // 2) << 9 | (row // 4) << 3 | (column % 2) << 2 | row % 4
    time = (ticks & 0x3FFF) << 30 | fine << 16 | (ticks >> 14 & 0xFFFF)
    return np.uint64(0xB << 60) | address << 44 | tot << 20 | time


def global_words(ticks):
    low, high = ticks & 0xFFFFFFFF, ticks >> 32
    return np.array([0x44 << 56 | low << 16, 0x45 << 56 | high << 16], np.uint64)


def chunk(words, chip=0):
    payload = np.asarray(words, "<u8").tobytes()
    return b"TPX3" + bytes([chip, 0]) + len(payload).to_bytes(2, "little") + payload


def decode(data, chips=1, gap=0, piece=2**17):
    """All the hits in `data`, and the words skipped."""
    decoder, hits = HitDecoder(Layout(chips, gap)), []
    for start in range(0, len(data), piece):
        part = np.frombuffer(data[start : start + piece], np.uint8)
        decoder.space()[: len(part)] = part
        hits.append(decoder.decode(len(part)).copy())
    return np.concatenate([*hits, decoder.finish()]), decoder.take_skipped()


def gather(batches):
    events, skipped = [], Counter()
    for batch in batches:
        events.append(batch.events.copy())
        skipped.update(batch.skipped)
    return np.concatenate(events), skipped
