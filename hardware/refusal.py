"""The error of a driver that is in reach, but did not do as it was told."""

from collections.abc import Callable

from ..core.errors import PhotonlockError


class RefusedCommandError(PhotonlockError):
    """The command was refused or clamped. The link is sound, so it is not opened again."""


class MirrorMovedError(RefusedCommandError):
    """The mirror is not where it was last sent, so the command was not passed on."""

    def __init__(self, position: tuple[float, float], accept: Callable[[], None]) -> None:
        """The actuator raises it for every command, until `accept` is called."""
        super().__init__(
            f"the mirror was found at ({position[0]:g}, {position[1]:g}), and goes on from there"
        )
        self.position, self.accept = position, accept
