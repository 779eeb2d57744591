"""Commands in processes forked from one that has imported everything, which saves seconds each."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "numba.np.arraymath",
        "pandas",
        "photonlock.hardware.opening",
        "photonlock.service.cli",
        "photonlock.service.offline.estimate_files",
        "pytest",
    ]
)


def _command(arguments, cwd, environment, outputs):
    from photonlock.service.cli import main

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = ["photonlock", *arguments]
    main()


def run_forked(arguments, timeout, cwd=None):
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "out"), Path(folder, "err")
        job = arguments, cwd or Path.cwd(), dict(os.environ), outputs
        process = _FORKS.Process(target=_command, args=job)
        process.start()
        try:
            process.join(timeout)
        finally:
            process.kill()
            process.join()
        texts = (path.read_text(encoding="utf-8") for path in outputs)
        return subprocess.CompletedProcess(arguments, process.exitcode, *texts)
