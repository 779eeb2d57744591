"""Good-time tables as missions write them."""

import numpy as np
import pytest

from photonlock.core import State, Tracker
from photonlock.hardware.wire.recording import PAUSE, play
from tests.hardware.formats.reading import opened, read

fits = pytest.importorskip("astropy.io.fits")


def table(name, cards=(), **columns):
    made = fits.BinTableHDU(np.rec.fromarrays(columns.values(), names=list(columns)), name=name)
    made.header.update(cards)
    return made


def written(folder, *tables):
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path := folder / "a.fits")
    return path


def exposures(folder, count=6):
    """Of 600 s each and 20,000 s apart, with a spot of 0.4 photons/s."""
    rng, starts = np.random.default_rng(0), np.arange(count) * 20_000.0
    t = np.sort(np.add.outer(starts, rng.uniform(0, 600, 4800)).ravel())
    spot, flat = rng.normal(500, 5, (2, len(t))), rng.uniform(0, 1023, (2, len(t)))
    x, y = np.where(rng.random(len(t)) < 0.05, spot, flat)
    good = table("GTI", START=starts, STOP=starts + 600)
    return written(folder, table("EVENTS", TIME=t, X=x, Y=y), good)


def test_each_chip_of_epic_pn_is_held_to_its_own_table(tmp_path):
    chips, t = np.tile(np.arange(1, 13), 100), np.repeat(np.arange(100) + 0.5, 12)
    good = [
        table(
            f"STDGTI{n + 1:02}",
            {"CCDID": n % 3, "QUADRANT": n // 3},
            START=[0.0],
            STOP=[60.0 - 4 * n],
        )
        for n in range(12)
    ]
    path = written(tmp_path, table("EVENTS", TIME=t, RAWX=chips, RAWY=chips, CCDNR=chips), *good)
    assert np.bincount(read(path)[0]["x"].astype(int))[1:].tolist() == list(range(60, 12, -4))


@pytest.mark.parametrize(
    ("events", "good", "bounds", "seconds"),
    [
        ({"TIMEOFFS": 100.0}, {"TIMEOFFS": 0.0}, (102, 105), 1),
        ({"TIMEZERI": 99, "TIMEZERF": 0.75}, {"TIMEZERO": -0.25}, (102, 105), 1),
        ({"TIMEOFFS": 100.0}, {}, (2, 5), 1),
        ({"TIMEUNIT": "d"}, {}, (2, 5), 86_400),
        ({"TIMEUNIT": "d", "TIMEZERO": 1}, {"TIMEUNIT": "h", "TIMEZERO": 2}, (70, 142), 86_400),
    ],
)
def test_offsets_and_units_align_the_two_tables(tmp_path, events, good, bounds, seconds):
    t, (start, stop) = np.arange(10.0), np.array(bounds, float)[:, None]
    tables = table("EVENTS", events, TIME=t, X=t, Y=t), table("GTI", good, START=start, STOP=stop)
    assert (read(written(tmp_path, *tables))[0]["t"] / 1e9 / seconds).tolist() == [2, 3, 4, 5]


def test_a_gap_between_good_times_is_no_fade(tmp_path):
    tracker = Tracker({"detector": {"width": 1024, "height": 1024}}, 10)
    rows = []
    tracker.feed = lambda events, feed=tracker.feed: rows.append(feed(events))
    with opened(exposures(tmp_path)) as source:
        for batch in source.batches():
            assert (PAUSE in batch.notes) == (batch.events["t"][0] > 600e9)
            play(tracker, batch)
    rows = np.concatenate(rows)
    seconds, is_late = rows["t"] / 1e9 % 20_000, rows["t"] > 200e9
    assert tracker.supervisor.locks == 1
    assert set(rows["state"][is_late & (seconds > 0) & (seconds < 600)]) == {State.LOCKED}
    assert set(rows["state"][seconds > 600]) == {State.COASTING}
    assert rows["signal_rate"][-1] == pytest.approx(0.4, rel=0.2)
