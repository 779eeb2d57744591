import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

# As in the command, and so that the workers do not fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

RECORDINGS = Path(os.environ.get("PHOTONLOCK_TEST_DATA", Path(__file__).parents[2] / "shared/data"))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_job_fails(request, caplog):
    """The tracker outlives a job that raises, so without this a broken fit would go unseen."""
    yield
    failures = [
        record.getMessage()
        for record in caplog.get_records("call")
        if record.levelno == logging.ERROR and "job of the learner" in record.getMessage()
    ]
    assert not failures or request.node.get_closest_marker("fails_jobs"), failures[0]


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, which are not part of the repository."""
    if not RECORDINGS.is_dir():
        pytest.skip("no real recordings: set PHOTONLOCK_TEST_DATA to their folder")
    return RECORDINGS
