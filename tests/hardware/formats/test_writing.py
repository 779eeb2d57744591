import errno
import os
import struct
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from photonlock.core.errors import PhotonlockError
from photonlock.core.events import EVENT
from photonlock.hardware.formats.csv_writing import seconds_column
from photonlock.hardware.formats.writing import event_writer, replacing
from photonlock.hardware.wire.packets import MAX_PACKET_EVENTS
from tests.hardware.formats.reading import random_events, read


def write(path, *batches):
    with event_writer(path) as writer:
        for events in batches:
            writer.write(events)


@given(st.lists(st.integers(-(2**63), 2**63 - 1)))
@example([0, 1, -1, 999, 10**9, -(2**63)])
def test_seconds_have_nine_exact_decimals(times):
    assert seconds_column(times).to_pylist() == [f"{Decimal(t).scaleb(-9):.9f}" for t in times]


def test_csv_is_plain(tmp_path):
    write(tmp_path / "a.csv", np.array([(1, 0.1, 2), (-(10**9), np.nan, 3.5)], EVENT))
    assert (tmp_path / "a.csv").read_text() == "t,x,y\n0.000000001,0.1,2\n-1.000000000,nan,3.5\n"


@pytest.mark.parametrize("count", [0, 1001])
def test_numpy_loads_the_npy(tmp_path, count):
    events = random_events(count)
    write(tmp_path / "a.npy", events[:10], events[10::2])
    assert np.load(tmp_path / "a.npy").tolist() == events[:10].tolist() + events[10::2].tolist()


def test_packets_are_bounded_and_numbered(tmp_path):
    events = random_events(MAX_PACKET_EVENTS + 10)
    write(tmp_path / "a.plk", events[:3], events[3:])
    data, seen = (tmp_path / "a.plk").read_bytes(), 0
    for count in (3, MAX_PACKET_EVENTS, 7):
        packet = struct.pack("<4sIQ", b"PLE1", count, seen) + events[seen : seen + count].tobytes()
        assert data.startswith(packet)
        data, seen = data[len(packet) :], seen + count
    assert not data


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".plk"])
def test_events_come_back_bit_for_bit(tmp_path, suffix):
    events, path = random_events(70_000), tmp_path / f"a{suffix}"
    write(path, events[:0], events)
    back, skipped = read(path)
    assert back.tobytes() == events.tobytes() and not skipped


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), PhotonlockError)],
)
def test_a_failed_run_keeps_the_old_file(tmp_path, failure, seen):
    path = tmp_path / "a.csv"
    path.write_bytes(b"old")
    with pytest.raises(seen), replacing(path) as file:
        file.write(b"new")
        raise failure
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


def test_links_and_permissions_survive(tmp_path):
    target, link = tmp_path / "a.csv", tmp_path / "latest.csv"
    target.touch(0o600)
    link.symlink_to(target)
    write(link)
    assert link.is_symlink() and target.read_text() == "t,x,y\n"
    assert target.stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_directly(tmp_path):
    path = tmp_path / "pipe"
    os.mkfifo(path)
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write(path)
        assert reader.read() == "t,x,y\n"
    assert path.is_fifo()


def test_redirected_standard_output_is_written_directly(capfd):
    write(Path("/dev/stdout"))
    assert capfd.readouterr().out == "t,x,y\n"


@pytest.mark.parametrize(
    ("name", "message"),
    [("no/a.csv", "folder .*no does not exist"), ("a.xlsx", r"\.csv, \.npy"), (".", "a folder")],
)
def test_refusals_name_the_cause(tmp_path, name, message):
    with pytest.raises(PhotonlockError, match=message):
        write(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_no_permission(tmp_path):
    (tmp_path / "locked").mkdir(0o500)
    with pytest.raises(PhotonlockError, match="Permission denied"):
        write(tmp_path / "locked" / "a.csv")
