import os
import subprocess
import sys

import pytest

COUNT = """
import photonlock.service.cli, numpy, psutil
numpy.ones((300, 300)) @ numpy.ones((300, 300))
print(psutil.Process().num_threads())
"""


def threads(**variables):
    inherited = {name: text for name, text in os.environ.items() if "_NUM_THREADS" not in name}
    return int(subprocess.check_output([sys.executable, "-c", COUNT], env=inherited | variables))


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_the_command_starts_no_threads_for_matrices_unless_asked():
    assert (threads(), threads(OPENBLAS_NUM_THREADS="2") > 1) == (1, True)
