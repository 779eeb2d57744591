import mmap
import os
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from photonlock.core.errors import PhotonlockError
from photonlock.hardware.ring.shared import SharedBlock

CREATOR = """
import os, sys
from photonlock.hardware.ring.shared import SharedBlock
if sys.argv[1] == "file":
    del os.memfd_create
block = SharedBlock.create(10)
block.bytes[3] = 7
print(block.name, flush=True)
input()
"""


@pytest.fixture(params=["memory", "file"])
def kind(request, monkeypatch, tmp_path):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    if request.param == "file":
        monkeypatch.delattr(os, "memfd_create", raising=False)
    return request.param


def test_a_large_block_is_zeroed_aligned_and_costs_only_what_is_touched(kind, tmp_path):
    with closing(SharedBlock.create(2**30)) as block:
        with closing(SharedBlock.attach(block.name)) as twin:
            block.bytes[-1] = 5
            assert (len(twin.bytes), twin.bytes[0], twin.bytes[-1]) == (2**30, 0, 5)
        assert block.bytes.ctypes.data % mmap.PAGESIZE == 0
        assert Path(block.name.split(":", 2)[2]).stat().st_blocks * 512 < 2**24
    assert not list(tmp_path.iterdir())


def test_a_closed_blocks_name_does_not_open_the_next_one(kind):
    first = SharedBlock.create(10)
    first.close()
    with closing(SharedBlock.create(10)), pytest.raises(PhotonlockError, match="cannot open"):
        SharedBlock.attach(first.name)


def test_a_killed_creator_leaves_nothing_behind(kind, tmp_path):
    command, pipe = [sys.executable, "-c", CREATOR, kind], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as creator:
        name = creator.stdout.readline().strip()
        SharedBlock.create(1).close()
        block = SharedBlock.attach(name)
        assert not psutil.Process(creator.pid).children()
        creator.kill()
    SharedBlock.create(1).close()
    assert block.bytes[3] == 7
    assert not list(tmp_path.iterdir())
