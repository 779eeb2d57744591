import os
import shutil

import numpy as np
import pytest

from photonlock.core.compiler import jit
from tests.altering import altered
from tests.running import refusal


def flip_object_code(data):
    start = max(data.find(b"\x7fELF"), 0) + 40
    return data[:start] + bytes(byte ^ 0xFF for byte in data[start : start + 8]) + data[start + 8 :]


DAMAGE = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "garbage": lambda data: np.random.default_rng(0).bytes(len(data)),
    "flipped": flip_object_code,
}


def triple(value):
    return 3 * value


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Calls a kernel as a new run would. Gives the results, and how many came from the cache."""
    monkeypatch.setattr(jit, "_cache_root", lambda: tmp_path)

    def start(*values):
        kernel = jit.compiled(triple)
        return [kernel(value) for value in values], sum(kernel.stats.cache_hits.values())

    return start


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_repaired(start, tmp_path, damage, suffix):
    assert start(2) == ([6], 0)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [start(2), start(2)] == [([6], 0), ([6], 1)]


def test_another_signatures_code_is_not_taken(start, tmp_path):
    start(2, 0.5)
    shutil.copy(*sorted(tmp_path.rglob("*.nbc")))
    assert [start(2, 0.5), start(2, 0.5)] == [([6, 1.5], 1), ([6, 1.5], 2)]


def test_a_kernel_that_cannot_be_saved_runs(start, tmp_path):
    start(2)
    (path,) = tmp_path.rglob("*.nbi")
    path.unlink()
    path.mkdir()
    assert start(2) == ([6], 0)


def test_an_early_end_of_data_is_named(tmp_path):
    fault = "import pickle\ndef subscribe(*_, **__): pickle.loads(b'')"
    line = refusal("watch", env=os.environ | altered(tmp_path, "photonlock.service.client", fault))
    assert "ended too early: EOFError('Ran out of input')" in line
