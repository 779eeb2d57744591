import os
import shutil
import sys
from pathlib import Path

import pytest


def require(tool):
    """The path of a program that a test needs. Without it the test skips, except in CI."""
    path = shutil.which(tool) or shutil.which(tool, path=f"{Path(sys.executable).parent}:/usr/sbin")
    if path is None:
        give_up = pytest.fail if os.environ.get("PHOTONLOCK_REQUIRE_TOOLS") else pytest.skip
        give_up(f"{tool} is not installed")
    return path
