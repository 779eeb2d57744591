"""Marks on the wire, and a live source's clock."""

import struct
import types
from contextlib import closing

import numpy as np
import pytest

from photonlock.core import make_events
from photonlock.core.stream.lateness import Lateness
from photonlock.hardware.conditioning import Conditioner
from photonlock.hardware.conditioning.hits import as_hits
from photonlock.hardware.live import clock
from photonlock.hardware.opening import open_source
from photonlock.hardware.sender import PacketSender
from photonlock.hardware.settings import SourceSettings
from photonlock.hardware.simulator.array import SimulatedArray
from photonlock.hardware.simulator.source import SimulatedSource
from photonlock.hardware.wire.decoder import StreamDecoder
from tests.running import packet

MS = 10**6
EVENTS = make_events([0.001, 0.002, 0.003], 1, 2)


def mark(t, length=8):
    return b"PLT1" + struct.pack("<Iq", length, t)


def decoded(data, piece):
    decoder, batches = StreamDecoder(), []
    for start in range(0, len(data), piece):
        part = np.frombuffer(data[start : start + piece], np.uint8)
        decoder.space()[: len(part)] = part
        batches += [(len(b.events), b.mark, dict(b.skipped)) for b in decoder.decode(len(part))]
    return batches


@pytest.fixture
def host(monkeypatch):
    """The host's clock, to be set by the test."""
    host = types.SimpleNamespace(now=100.0)
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(monotonic=lambda: host.now))
    return host


@pytest.mark.parametrize("piece", [1, 7, 1000])
def test_a_mark_follows_its_events_however_the_stream_is_cut(piece):
    batches = decoded(packet(EVENTS, 0) + mark(9 * MS), piece)
    assert sum(count for count, _, _ in batches) == 3
    assert [t for _, t, _ in batches] == [None] * (len(batches) - 1) + [9 * MS]


def test_later_events_overrule_a_mark_and_a_bad_one_is_counted():
    assert decoded(mark(10**15) + packet(EVENTS, 0), 1000) == [(3, None, {})]
    for bad in (mark(2**63 - 1), mark(5, length=4)):
        assert decoded(bad + packet(EVENTS, 0), 1000) == [(3, None, {"malformed": 1})]


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
@pytest.mark.parametrize("reorder", [0, 3600])
def test_a_sent_mark_arrives_and_releases_what_was_held(scheme, reorder):
    settings = SourceSettings.parse({"input": {"reorder": reorder}})
    with (
        closing(open_source(f"{scheme}://127.0.0.1:0", settings)) as source,
        PacketSender(f"{scheme}://127.0.0.1:{source.address[1]}") as sender,
    ):
        sender.write(EVENTS)
        sender.mark(4 * MS)
        count = 0
        for batch, _ in zip(source.batches(), range(200), strict=False):
            count += len(batch.events)
            if batch.mark is not None:
                break
    assert (count, batch.mark) == (3, 4 * MS)


def test_the_clock_is_not_turned_back_by_the_first_packets_of_a_batch_or_by_a_slow_one(host):
    told, errors = clock.SourceClock(Lateness()), []
    for batch in range(1, 40):
        on_the_way = 0.02 * (batch % 3 == 0)
        for part in range(10):
            host.now = 100 + batch / 10 + on_the_way + part * 1e-5
            told.hear((batch * 100 - 100 + part * 10) * MS, (batch * 100 - 90 + part * 10) * MS)
            errors.append(told.now() / MS - (host.now - 100) * 1e3)
    # It gives way by 1% of the time since the last prompt batch, in case the detector's is slow.
    assert np.abs(errors[10:]).max() < 0.01 * 200 + 0.1


def test_the_clock_follows_a_restart_and_a_sender_that_paused_its_own(host):
    told = clock.SourceClock(Lateness())
    for t, waited in [*((ms, 0.001) for ms in range(5000, 5500)), (5501, 2.0), (3, 0.001)]:
        host.now += waited
        told.hear(t * MS, t * MS)
        assert told.now() == pytest.approx(t * MS, abs=MS)


def test_hits_that_straddle_long_batches_are_still_sorted(host):
    conditioner, rng, released = Conditioner(0.003, 0), np.random.default_rng(0), []
    t = np.arange(0, 2, 1e-4)
    sent = t + rng.uniform(0, 0.002, len(t))
    for batch in range(1, 22):
        host.now = 100 + batch / 10
        due = np.flatnonzero(np.ceil(sent * 10) == batch)
        hits = as_hits(make_events(t[due[np.argsort(sent[due])]], 1, 1))
        released.append(conditioner.push(hits))
        host.now += 0.09
        released.append(conditioner.idle())
    host.now += 0.2
    released.append(last := conditioner.idle())
    assert np.array_equal(np.concatenate([b.events["t"] for b in released]), make_events(t, 1)["t"])
    assert last.mark > last.events["t"][-1] + 200 * MS


@pytest.mark.parametrize(
    ("batch", "shortest", "longest"),
    [(0.02, 20, 20), ([0.01, 0.04], 10, 40), ([0.04, 0.01], 10, 40)],
)
def test_the_simulated_array_hands_the_same_events_over_in_batches(batch, shortest, longest):
    def batches(**simulation):
        settings = SourceSettings.parse({"simulation": {"signal_rate": 1e5, **simulation}})
        source = SimulatedSource(SimulatedArray(settings), np.inf, 10**9)
        return [part.events for part in source.batches()]

    parts = batches(batch=batch)
    assert np.concatenate(parts).tobytes() == np.concatenate(batches()).tobytes()
    spans = np.array([np.ptp(part["t"]) / MS for part in parts[:-1]])
    assert (spans.min(), spans.max()) == pytest.approx((shortest, longest), abs=2.5)


def test_a_saved_stream_with_marks_opens_as_a_recording(tmp_path):
    (path := tmp_path / "marked.plk").write_bytes(
        packet(EVENTS, 0) + mark(5 * MS) + packet(EVENTS, 3)
    )
    with closing(open_source(str(path), SourceSettings())) as source:
        batches = [(len(b.events), list(b.notes), dict(b.skipped)) for b in source.batches()]
    assert batches == [(6, [], {})]


@pytest.mark.parametrize("restarts", [False, True])
def test_a_sender_that_pauses_or_restarts_its_clock_is_not_taken_for_a_late_one(host, restarts):
    told = clock.SourceClock(Lateness())
    for run in range(4):
        host.now += 3
        for batch in range(100):
            host.now += 0.004
            t = (batch + 100 * run * (not restarts)) * 4 * MS
            told.hear(t, t + 4 * MS)
            assert told.now() == pytest.approx(t + 4 * MS, abs=MS)
        host.now += 0.07
        assert told.is_overdue
