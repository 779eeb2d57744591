"""Our shorter way through numba's compiler must give what Python does."""

from dataclasses import dataclass

import numba
import numpy as np
import pytest

from photonlock.core.compiler.jit import inlined
from photonlock.core.compiler.pipelines import KernelCompiler
from photonlock.core.compiler.statics import Static

briefly = numba.njit(pipeline_class=KernelCompiler)
RECORD = np.dtype([("flag", "?"), ("grid", "f4", (2, 3)), ("count", "i8")], align=True)


def shuffled(cube, flags, records, strided, index):
    cube[index, -1, 2] = cube[-1, index, np.uint64(1)] + strided[index] + strided[-1]
    flags[index] = not flags[-1]
    records[index].grid[1, index] = records[0].grid[index, 2] * 2 - cube[1][index, 0]
    records[2] = records[index]
    return records[-1].count // 4 % 3, (index - 2) ** 2, 7 >> 1 & index, records[2].grid.shape


@pytest.mark.parametrize("index", [-2, -1, 0, 1])
def test_elements_are_read_and_written_as_in_python(index):
    def outcome(function):
        rng, records = np.random.default_rng(0), np.zeros(3, RECORD).view(np.recarray)
        records.grid, records.count = rng.integers(9, size=(3, 2, 3)), [-7, 5, 11]
        arrays = rng.integers(99, size=(3, 4, 5)), np.array([True, False, False]), records
        return function(*arrays, np.arange(9)[::2], index), [
            each.tobytes() for each in arrays[:2]
        ] + [records.grid.tolist()]

    assert outcome(briefly(shuffled)) == outcome(shuffled)


@pytest.mark.parametrize("numbers", [(1, 2.5, -3), (np.nan, 1.0, 2.0), (1.0, np.nan, 0.5)])
def test_the_least_and_the_greatest_are_pythons(numbers):
    def extremes(a, b, c):
        return min(a, b), max(a, b, c), min(c, 0)

    np.testing.assert_equal(briefly(extremes)(*numbers), extremes(*numbers))


@dataclass(frozen=True)
class Choice(Static):
    is_wanted: bool


def test_a_step_is_compiled_once_and_only_if_it_is_wanted():
    doubled, unwanted = inlined(lambda number: 2 * number), inlined(lambda: 0)
    run = briefly(lambda choice: unwanted() if choice.is_wanted else doubled(1) + doubled(2))
    assert run(Choice(False)) == 6
    assert (len(doubled.signatures), len(unwanted.signatures)) == (1, 0)
