import os
import re
import subprocess
import sys
import tempfile
from contextlib import closing

import numba
import numpy as np
import pytest

from photonlock.core.errors import PhotonlockError
from photonlock.core.events import EVENT
from photonlock.hardware import ring as ring_module
from photonlock.hardware.ring import Ring


@pytest.mark.parametrize("dtype", [EVENT, "u1", ">f2", [("a", "S3"), ("b", "f8", (2,))]])
@pytest.mark.parametrize("shared", [True, False])
def test_records_keep_their_order_and_bytes_across_the_wrap(dtype, shared):
    records = np.frombuffer(np.random.default_rng(0).bytes(9 * np.dtype(dtype).itemsize), dtype)
    with closing(Ring.create(dtype, 5, shared)) as ring:
        assert (ring.capacity, len(ring), len(ring.peek(9))) == (5, 0, 0)
        assert ring.push(records) == 5
        assert ring.push(records) == 0
        assert ring.peek(3).tobytes() == records[:3].tobytes()
        ring.release(3)
        assert ring.push(records[5::2]) == 2
        assert len(ring) == 4
        assert ring.peek(9).tobytes() == records[3:5].tobytes()
        ring.release(2)
        assert ring.peek(9).tobytes() == records[5::2].tobytes()


PRODUCER = """
import os, sys
import numpy as np
from photonlock.hardware.ring import Ring

name, total = sys.argv[1], int(sys.argv[2])
ring = Ring.attach(name, "i8,i8,i8")
records = (np.arange(total)[:, None] * [1, -7, 2654435761]).view("i8,i8,i8").ravel()
sent = 0
while sent < total:
    pushed = ring.push(records[sent : sent + 1 + sent * 31 % 701])
    sent += pushed
    if not pushed:
        os.sched_yield()
"""


def test_two_processes_agree_on_every_record_over_many_wraps():
    total, taken = 500_000, 0
    expected = np.arange(total)[:, None] * [1, -7, 2654435761]
    with closing(Ring.create("i8,i8,i8", 1009)) as ring:
        arguments = [sys.executable, "-c", PRODUCER, ring.name, str(total)]
        with subprocess.Popen(arguments) as producer:
            try:
                while producer.poll() is None or len(ring):
                    records = ring.peek(1 + taken * 17 % 503)
                    assert records.tobytes() == expected[taken : taken + len(records)].tobytes()
                    ring.release(len(records))
                    taken += len(records)
                    if not len(records):
                        os.sched_yield()
            finally:
                producer.kill()
    assert (taken, producer.returncode) == (total, 0)


def test_the_counters_are_acquired_and_released():
    counters, slots = np.zeros(48, np.int64), np.zeros(8, np.uint8)

    def orderings(function, *arguments):
        # Code loaded from the cache cannot be inspected.
        fresh = numba.njit(function.py_func)
        fresh(*arguments)
        code = fresh.inspect_llvm(fresh.signatures[0])
        return set(re.findall(r"(load|store) atomic i64.* (\w+), align 8", code))

    both = {("load", "acquire"), ("store", "release")}
    assert orderings(ring_module._push, counters, slots, slots, 1) == both
    assert orderings(ring_module._release, counters, 0) == both
    assert orderings(ring_module._waiting, counters) == {("load", "acquire")}


def test_a_temporary_file_serves_where_there_is_no_memfd(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delattr(os, "memfd_create", raising=False)
    with closing(Ring.create("i8", 4)) as ring, closing(Ring.attach(ring.name, "i8")) as twin:
        ring.push(np.arange(3))
        assert twin.peek(4).tolist() == [0, 1, 2]
    assert not list(tmp_path.iterdir())


def test_a_view_outlives_the_ring():
    ring = Ring.create("i8", 4)
    ring.push(np.arange(3))
    view = ring.peek(3)
    ring.close()
    ring.close()
    assert view.tolist() == [0, 1, 2]
    with pytest.raises(PhotonlockError, match="closed"):
        ring.peek(1)


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda ring: ring.push(np.zeros(2, "f8")), "takes a vector of int64"),
        (lambda ring: ring.release(1), "cannot release 1"),
        (lambda ring: ring.release(-1), "cannot release -1"),
        (lambda ring: Ring.attach(ring.name, "f8"), "not a ring of float64"),
        (lambda ring: Ring.attach("", "i8"), "not a ring"),
        (lambda ring: Ring.create(object, 4), "plain records"),
        (lambda ring: Ring.create("i8", 0), "at least one"),
        (lambda ring: Ring.create("i8", 2**60), "larger than the memory"),
    ],
)
def test_misuse_is_refused(misuse, cause):
    with closing(Ring.create("i8", 4)) as ring, pytest.raises(PhotonlockError, match=cause):
        misuse(ring)
