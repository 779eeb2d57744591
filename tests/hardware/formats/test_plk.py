import tracemalloc
from contextlib import closing

import pytest

from photonlock.core.errors import PhotonlockError
from photonlock.hardware.formats.plk import PlkSource
from photonlock.hardware.settings import SourceSettings
from tests.hardware.wire.bytes import Tally, command, other, packet, rows


def open_bytes(folder, data):
    path = folder / "run.plk"
    path.write_bytes(data)
    return closing(PlkSource(path, SourceSettings()))


def test_a_recording_streams_in_bounded_batches(tmp_path, caplog):
    data, tags = other(b"PLS1", b"odd") + packet(0, 70_000) + command() + packet(70_005, 9), []
    with open_bytes(tmp_path, data) as source:
        tally, progress = Tally(), [source.progress]
        for batch in source.batches():
            assert batch.events["t"].flags.aligned
            tally.add([batch])
            tags += [tag for tag, _ in batch.notes]
            progress.append(source.progress)
    assert (tally.rows, tally.gaps) == (rows(0, 70_000) + rows(70_005, 9), {70_000: 5})
    assert max(tally.sizes) <= 65_536
    assert progress[0] == 0 < progress[1] < progress[-1] == 1
    assert (tags, caplog.text) == ([b"PLS1", b"PLC1"], "")


def test_reading_allocates_no_event_buffers(tmp_path):
    with open_bytes(tmp_path, packet(0, 200_000)) as source:
        tracemalloc.start()
        try:
            count = sum(len(batch.events) for batch in source.batches())
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert count == 200_000
    assert peak < 100_000


@pytest.mark.parametrize(
    ("data", "count", "lost", "warning"),
    [
        (b"", 0, 0, "is empty"),
        (other(b"PLS1", b"{}"), 0, 0, "is empty"),
        (b"PLE", 0, 0, "cut short"),
        (packet(0, 5)[:-17], 3, 2, "cut short"),
        (packet(0, 2) + bytes(99) + packet(2, 1), 3, 0, "damaged in 1 place"),
    ],
)
def test_a_faulty_file_gives_what_is_there(tmp_path, caplog, data, count, lost, warning):
    with open_bytes(tmp_path, data) as source:
        tally = Tally(source.batches())
    assert (tally.rows, tally.lost, source.progress) == (rows(0, count), lost, 1)
    assert [record.name for record in caplog.records] == ["photonlock"]
    assert warning in caplog.text


@pytest.mark.parametrize("data", [b"t,x,y\n0,1,2\n", b"x", b"PLOT of run 3", bytes(64)])
def test_another_format_is_refused(tmp_path, data):
    with pytest.raises(PhotonlockError, match=r"run\.plk is not a \.plk recording"):
        open_bytes(tmp_path, data)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(PhotonlockError, match=r"gone\.plk: No such file"):
        PlkSource(tmp_path / "gone.plk", SourceSettings())
