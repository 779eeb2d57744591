import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from photonlock.core.events import EVENT, SECOND
from photonlock.hardware.conditioning import conditioned
from photonlock.hardware.conditioning.clustering import MAX_WINDOWS
from photonlock.hardware.conditioning.hits import as_hits
from photonlock.hardware.conditioning.reordering import Reorderer
from photonlock.hardware.settings import SourceSettings
from photonlock.hardware.source import Batch
from tests.hardware.timepix.words import gather


class Given:
    size, address = (8, 4), ("here", 1)

    def __init__(self, batches, progress=1.0):
        self._batches, self.progress = batches, progress

    def batches(self):
        yield from self._batches


def events_at(t, x=0, y=0):
    events = np.empty(len(t), EVENT)
    events["t"], events["x"], events["y"] = t, x, y
    return events


def run(events, pieces=1, **settings):
    source = Given([Batch(piece) for piece in np.array_split(events, pieces)])
    return gather(conditioned(source, SourceSettings(input=settings)).batches())


def test_a_source_is_left_alone_when_both_are_off():
    source = Given([])
    assert conditioned(source, SourceSettings(input={"reorder": 0})) is source


def test_everything_else_is_passed_on():
    batch = Batch(events_at([5]), 3, {"malformed": 2}, [(b"PLS1", b"{}")])
    source = conditioned(Given([batch], 0.5), SourceSettings(input={"reorder": 1}))
    first, last = source.batches()
    assert (source.size, source.progress, source.address) == ((8, 4), 0.5, ("here", 1))
    assert (first.lost, first.skipped, first.notes) == (3, batch.skipped, batch.notes)
    assert last.events["t"].tolist() == [5]


def test_a_silent_live_source_releases_what_is_held():
    batches = itertools.chain([Batch(events_at([9, 5]))], itertools.repeat(Batch(events_at([]))))
    settings = SourceSettings(input={"reorder": 1e-3, "cluster": 1e-9})
    source = conditioned(Given(batches, None), settings)
    assert next(b.events for b in source.batches() if len(b.events))["t"].tolist() == [5, 9]


@pytest.mark.parametrize("pieces", [1, 37])
def test_reordering_is_a_stable_sort(pieces):
    rng, count = np.random.default_rng(0), 100_000
    events = events_at(np.arange(count) + rng.integers(0, 1000, count), np.arange(count))
    ordered, skipped = run(events, pieces, reorder=1e-6)
    assert np.array_equal(ordered, events[np.argsort(events["t"], kind="stable")])
    assert not skipped


@pytest.mark.parametrize(
    ("stamp", "reason"),
    [(10**15, "future"), (2**63 - 1, "future"), (5, "out_of_order"), (-(2**63), "out_of_order")],
)
def test_one_wild_stamp_costs_one_event(stamp, reason):
    times = np.arange(100) * 1000
    events, skipped = run(events_at(np.insert(times, 50, stamp)), reorder=1e-6)
    assert (events["t"].tolist(), skipped) == (times.tolist(), {reason: 1})


@pytest.mark.parametrize("jump", [-50 * SECOND, 10**15])
def test_a_restart_or_a_long_silence_loses_nothing(jump):
    before = 50 * SECOND + np.arange(100) * 1000
    times = np.concatenate([before, before + jump])
    events, skipped = run(events_at(times), reorder=1e-5, cluster=1e-7)
    assert (events["t"].tolist(), skipped) == (times.tolist(), {})


def test_a_full_buffer_releases_early_and_says_so(caplog):
    reorderer = Reorderer(SECOND, Counter(), limit=1000)
    hits = as_hits(events_at(np.arange(200_000)))
    released = np.concatenate([piece["t"].copy() for piece in reorderer.push(hits)])
    assert len(released) > 190_000
    assert np.array_equal(released, np.arange(len(released)))
    assert "input.reorder" in caplog.text


STAMPS = (
    st.integers(0, 3000) | st.integers(SECOND, SECOND + 3000) | st.integers(-(2**63), 2**63 - 1)
)


@given(st.lists(STAMPS, max_size=80), st.integers(2, 40))
def test_any_times_are_accounted_for_however_cut(times, pieces):
    events = events_at(times, np.arange(len(times)) % 3)
    ordered, skipped = run(events, reorder=1e-6)
    assert len(ordered) + skipped.total() == len(times)
    whole, cut = (run(events, count, reorder=1e-6, cluster=1e-7) for count in (1, pieces))
    assert np.array_equal(whole[0], cut[0])
    assert whole[1] == cut[1]


@pytest.mark.parametrize("pieces", [1, 50])
@pytest.mark.parametrize(("span", "side"), [(15_000, 6), (5000, 10), (1000, 22)])
def test_clusters_are_the_connected_components(pieces, span, side):
    """With about 10, 30 and 150 hits in the window, the last of which needs the grid."""
    rng, count = np.random.default_rng(3), 1500
    t = np.sort(rng.integers(0, span, count))
    # Columns 256 apart share a cell of the grid.
    x, y = rng.integers(0, side, (2, count))
    x += 256 * rng.integers(0, 2, count)
    touching = [abs(v[:, None] - v) <= reach for v, reach in ((t, 100), (x, 1), (y, 1))]
    total, labels = connected_components(np.all(touching, axis=0))
    members = [labels == label for label in range(total)]
    expected = np.array([(t[m].min(), x[m].mean(), y[m].mean()) for m in members], EVENT)
    photons, skipped = run(events_at(t, x, y), pieces, cluster=1e-7)
    assert np.array_equal(photons, expected)
    assert not skipped


def test_a_pixel_that_never_stops_is_cut_into_photons():
    photons, _ = run(events_at(np.arange(10 * (MAX_WINDOWS + 1)) * 100), cluster=1e-7)
    assert len(photons) == 10


def test_events_with_no_place_are_left_for_the_tracker_to_count():
    photons, _ = run(events_at([1, 1, 1, 1], [0, np.nan, np.inf, 1]), cluster=1e-7)
    assert np.array_equal(photons["x"], [0.5, np.nan, np.inf], equal_nan=True)


def test_any_busy_source_that_is_clustered_has_its_far_hits_sampled():
    rng, count = np.random.default_rng(0), 300_000
    x, y = np.repeat(rng.integers(1, 255, (2, count)), 2, axis=1)
    events = events_at(np.repeat(200 * np.arange(count), 2), x + np.tile([0, 1], count), y)

    def photons(region):
        batches = [Batch(piece) for piece in np.array_split(events, 60)]
        source = conditioned(Given(batches), SourceSettings(input={"cluster": 50e-9}))
        source.focus(region)
        return gather(source.batches())[0]

    whole, thinned = photons(None), photons((100.0, 100.0, 30.0))
    near = [e[np.maximum(abs(e["x"] - 100), abs(e["y"] - 100)) < 28] for e in (whole, thinned)]
    assert near[0].tobytes() == near[1].tobytes()
    assert len(thinned) == pytest.approx(len(whole), rel=0.01)
    assert np.mean(thinned["x"] % 1 == 0) > 0.3 > np.mean(whole["x"] % 1 == 0)
