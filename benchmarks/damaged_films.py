"""Cuts and corrupts a film in every layout. Each must be read or refused, within 10 s.

Run it as `python -m benchmarks.damaged_films TRIALS FOLDER`, under `ulimit -v 2000000`.
"""

import faulthandler
import logging
import sys
import traceback
from contextlib import closing
from pathlib import Path

import numpy as np

from photonlock.core import PhotonlockError
from photonlock.hardware.opening import open_source
from photonlock.hardware.settings import SourceSettings
from tests.oracles.films import LAYOUTS, damaged


def main(trials: int, root: Path) -> int:
    logging.disable(logging.ERROR)
    frames, refused, failed = np.random.default_rng(0).integers(0, 200, (6, 20, 24)), 0, []
    for number, (layout, (write, types)) in enumerate(LAYOUTS.items()):
        (folder := root / str(number)).mkdir()
        path, rng = write(folder, frames.astype(types[0])), np.random.default_rng(number)
        victim = min(folder.iterdir()) if path.is_dir() else path
        sound = victim.read_bytes()
        for trial in range(trials):
            # HDF5 itself can loop for ever on a damaged list of a virtual dataset's sources.
            victim.write_bytes(damaged(sound, rng, is_only_cut=layout == "virtual"))
            faulthandler.dump_traceback_later(10, exit=True)
            try:
                with closing(open_source(str(path), SourceSettings())) as source:
                    sum(1 for _ in source.batches())
            except PhotonlockError:
                refused += 1
            except Exception:
                failed.append(f"{layout}, trial {trial}: {traceback.format_exc(-2)}")
            faulthandler.cancel_dump_traceback_later()
    print(refused, "of", trials * len(LAYOUTS), "were refused, and", len(failed), "failed")
    print(*failed, sep="\n")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), Path(sys.argv[2])))
