"""The error of a driver that is in reach, but did not do as it was told."""

from ..core.errors import PhotonlockError


class RefusedCommandError(PhotonlockError):
    """The command was refused or clamped. The link is sound, so it is not opened again."""
