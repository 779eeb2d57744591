import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import photonlock.core.compiler
from photonlock.core.compiler.exp import gaussian_falloff
from photonlock.core.compiler.lanes import SINGLE, Lanes
from photonlock.core.compiler.linking import call, linked
from photonlock.core.compiler.log import RunningLog, rough_log
from photonlock.core.compiler.tracing import traced


def test_vector_exponential_matches_the_c_library():
    @traced()
    def falloff(values):
        values.store(0, gaussian_falloff(values.load(0, 8)), 8)

    @numba.njit
    def in_place(values):
        for start in range(0, len(values), 8):
            falloff(values[start:])

    distances = np.linspace(0, 400, 80_000)
    values = np.append(distances, [1e3, 1e9, 1e300, np.inf, np.nan, 1e3, 1e3, 1e3])
    in_place(values)
    np.testing.assert_allclose(values[:-8], np.exp(-distances / 2), rtol=1e-10)
    np.testing.assert_allclose(values[-8:], 2.0**-300)


def test_the_rough_exponential_and_logarithms_are_as_good_as_they_say():
    @traced()
    def falloff_and_log(values, count):
        values, total = values.viewed(SINGLE), RunningLog(values, 8)
        for vector in values.repeat(count):
            numbers = values.shifted(vector, 8)
            total.include(numbers.load(0, 8) + 1)
            numbers.store(0, gaussian_falloff(numbers.load(0, 8), is_rough=True), 8)
        values.shifted(count, 8).store(0, total.value(Lanes(values.builder, count)), 8)

    numbers = np.geomspace(1e-3, 60, 800, dtype=np.float32)
    values = np.append(numbers, np.zeros(8, np.float32))
    numba.njit(lambda values: falloff_and_log(values, 100))(values)
    np.testing.assert_allclose(values[:-8], np.exp(-numbers / 2), rtol=2e-4)
    np.testing.assert_allclose(values[-8:], np.log1p(numbers).reshape(-1, 8).sum(0), atol=0.004)
    log, numbers = numba.njit(lambda number: rough_log(number)), np.geomspace(1, 1e300, 5000)
    np.testing.assert_allclose(list(map(log, numbers)), np.log(numbers), atol=0.004)


def toy_package(folder):
    package = folder / "toy"
    package.mkdir()
    for name in ("builtins", "cache", "jit", "libraries", "lowering", "pipelines", "statics"):
        shutil.copy(Path(photonlock.core.compiler.__path__[0]) / f"{name}.py", package)
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(
        "from .inner import value\nfrom .jit import compiled\n"
        "@compiled\ndef run(): return value()\n"
        "print(run(), sum(run.stats.cache_hits.values()))\n"
    )

    def run(value, **variables):
        (package / "inner.py").write_text(
            f"from .jit import inlined\n@inlined\ndef value(): return {value}\n"
        )
        environment = {"PATH": os.environ["PATH"], **variables}
        command = [sys.executable, "-B", "-c", "import toy.outer"]
        return subprocess.check_output(command, cwd=folder, env=environment, text=True).split()

    return run


def test_cache_is_reused_until_an_inlined_helper_changes(tmp_path):
    run, cache = toy_package(tmp_path), str(tmp_path / "cache")
    outputs = [run(value, XDG_CACHE_HOME=cache) for value in (1, 1, 2)]
    assert outputs == [["1", "0"], ["1", "1"], ["2", "0"]]


def test_kernels_run_with_nowhere_to_cache(tmp_path):
    assert toy_package(tmp_path)(7, HOME=os.devnull) == ["7", "0"]


def test_a_kernel_is_called_by_its_address_and_only_with_its_own_types():
    @numba.njit
    def scaled(factors, index):
        if index < 0:
            raise ValueError("negative")
        return factors[index] * 2, index

    caller = numba.njit(lambda kernel, index: call(kernel, (index,)))
    kernel = linked(scaled, (np.arange(3.0),), (0,))
    assert caller(kernel, 2) == (4.0, 2)
    with pytest.raises(ValueError, match="negative"):
        caller(kernel, -1)
    with pytest.raises(numba.TypingError):
        caller(kernel, 2.0)


STRAYING = """
import numpy as np
from .jit import inlined, kernel, vectorised

@inlined
def step(values, index): return values[index]
@vectorised
def total(values, count):
    result = 0.0
    for index in range(count): result += values[index]
    return result

@kernel
def itself(records, values, index): return values[index]
@kernel
def in_a_step(records, values, index): return step(values, index)
@kernel
def in_lanes(records, values, index): return total(values, index + 1)
@kernel
def in_a_record(records, values, index): return step(records[0].field, index)

# They stray only into memory that is theirs, so it is safe without the checks.
for stray in (itself, in_a_step, in_lanes, in_a_record):
    try:
        stray(np.zeros(2, [("field", "f8", 4)]), np.zeros(8)[:4], 4)
        print(f"missed:{len(stray.stats.cache_hits)}")
    except IndexError:
        print(f"caught:{len(stray.stats.cache_hits)}")
"""


def test_bounds_checks_fire_in_kernels_and_steps_whatever_is_in_the_cache(tmp_path):
    run, cache = toy_package(tmp_path), str(tmp_path / "cache")
    (tmp_path / "toy/outer.py").write_text(STRAYING)
    outputs = [run(0, XDG_CACHE_HOME=cache, NUMBA_BOUNDSCHECK=on) for on in "0101"]
    assert outputs == [4 * [word] for word in ("missed:0", "caught:0", "missed:1", "caught:1")]
