"""Latencies, counted in buckets."""

import bisect

from .link import LATENCY_BUCKETS


class Histogram:
    def __init__(self) -> None:
        self.counts = [0] * (len(LATENCY_BUCKETS) + 1)
        self.seconds = 0.0

    def add(self, seconds: float, count: int = 1) -> None:
        self.counts[bisect.bisect_left(LATENCY_BUCKETS, seconds)] += count
        self.seconds += seconds * count
