"""No scene, however odd, takes a kernel out of its arrays."""

import os
import subprocess
import sys

import pytest

from tests.oracles.odd_scenes import FIRST_FIELD, KINDS

FIELDS = range(FIRST_FIELD, FIRST_FIELD + 4 * KINDS)


@pytest.mark.statistical
@pytest.mark.timeout(900)
@pytest.mark.parametrize("seeds", [range(2 * KINDS), FIELDS], ids=["spots", "fields"])
def test_odd_scenes_are_tracked_with_bounds_checks_on(request, tmp_path, seeds):
    cache = getattr(request.config, "cache", None)
    checked = {
        "NUMBA_BOUNDSCHECK": "1",
        "NUMBA_CACHE_DIR": str(cache.mkdir("checked-kernels") if cache else tmp_path),
        # Compiling takes most of the time.
        "NUMBA_OPT": "1",
    }
    result = subprocess.run(
        [sys.executable, "-X", "faulthandler", "-m", "tests.oracles.odd_scenes", *map(str, seeds)],
        cwd=request.config.rootpath,
        env=os.environ | checked,
        capture_output=True,
        text=True,
    )
    lines = result.stdout.splitlines()
    assert result.returncode == 0, f"{result.stderr}\nThe last to start: {lines[-2:]}"
    # Most kernels run only in a lock.
    assert lines.count("locked") > len(seeds) / 3
