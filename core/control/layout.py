"""A bench's whole matrix, and what is wrong with one that cannot be held."""

import itertools

import numpy as np

from ..arrays import Floats
from ..errors import PhotonlockError
from ..settings import Settings
from ..settings.bench import Drive, beam_keys

# With each mirror's effects made orthonormal, the least that any move of size 1 must shift the
# beams. Under that, a 1% error in the matrix could turn a correction the wrong way.
_LEAST_EFFECT = 0.01
_PART_OF_A_NULL_MOVE = 0.1


class Layout:
    """`matrix` has two rows for each beam and two columns for each mirror, in their order."""

    def __init__(self, settings: Settings) -> None:
        self.beams = settings.beam_names
        self.drives = {name: settings.of_mirror(name) for name in settings.mirror_names}
        self.is_coupled = len(self.beams) * len(self.drives) > 1
        check_names(settings)
        drives = self.drives.values()
        self.matrix = np.block(
            [[np.array(d.block(beam), float) for d in drives] for beam in self.beams]
        )
        self.is_coarse = np.repeat([drive.is_coarse for drive in drives], 2)
        if self.is_coarse.all():
            raise PhotonlockError("every mirror is coarse, so none is left to hold a beam")
        self.watched_by = self._pairs()
        """For each mirror, the beam by which it is checked."""
        for is_coarse in (False, True):
            self._require_apart([n for n, d in self.drives.items() if d.is_coarse == is_coarse])
        for (name, drive), key in itertools.product(self.drives.items(), ("adaptive", "search")):
            if self.is_coupled and getattr(drive.control, key):
                raise PhotonlockError(
                    f"{key} works only with one beam and one mirror, so not for {name}"
                )

    def columns(self, mirror: str) -> Floats:
        first = 2 * list(self.drives).index(mirror)
        return self.matrix[:, first : first + 2]

    def _pairs(self) -> dict[str, str]:
        """Each gets the beam that it moves the most, and as far as may be one of its own."""
        pairs = dict[str, str]()
        for name, drive in sorted(
            self.drives.items(), key=lambda item: _reach(item[1], self.beams)
        ):
            blocks = {beam: np.array(drive.block(beam), float) for beam in self.beams}
            sizes = {beam: np.linalg.svd(block)[1] for beam, block in blocks.items()}
            fit = {beam: least for beam, (most, least) in sizes.items() if least > 1e-6 * most}
            if not fit:
                raise PhotonlockError(
                    f"mirrors.{name}: matrix must move some beam in two directions"
                )
            pairs[name] = max(fit, key=lambda beam: fit[beam] / (1 + (beam in pairs.values())))
        return pairs

    def _require_apart(self, names: list[str]) -> None:
        if len(names) < 2:
            return
        effects = np.hstack([np.linalg.qr(self.columns(name))[0] for name in names])
        squares, moves = np.linalg.eigh(effects.T @ effects)
        shares = np.sum(moves[:, squares < _LEAST_EFFECT**2].reshape(len(names), -1) ** 2, axis=1)
        if alike := [n for n, s in zip(names, shares, strict=True) if s > _PART_OF_A_NULL_MOVE**2]:
            raise PhotonlockError(
                f"the mirrors {' and '.join(alike)} cannot be told apart: they move the beams in "
                "nearly the same way, so the matrix is singular. Add a beam that they move "
                "differently, or set coarse = true for one"
            )


def check_names(settings: Settings) -> None:
    """All that can be refused before the matrix has been measured."""
    for name in settings.mirrors:
        matrix = settings.of_mirror(name).matrix
        for beam in matrix if isinstance(matrix, dict) else ():
            if beam not in settings.beam_names:
                known = ", ".join(settings.beam_names)
                raise PhotonlockError(
                    f"mirrors.{name}: matrix names {beam!r}, but the beams are {known}"
                )
    beams = {name: beam_keys(table) for name, table in settings.beams.items()}
    for (one, a), (other, b) in itertools.combinations(beams.items(), 2):
        if a.source == b.source and a.region and b.region:
            low, high = (
                np.maximum(a.region[:2], b.region[:2]),
                np.minimum(a.region[2:], b.region[2:]),
            )
            if np.all(low <= high):
                raise PhotonlockError(f"the regions of the beams {one} and {other} overlap")


def _reach(drive: Drive, beams: list[str]) -> tuple[bool, int]:
    """A mirror that moves few beams has the least choice, so it chooses first."""
    return drive.is_coarse, sum(bool(np.any(drive.block(beam))) for beam in beams)
