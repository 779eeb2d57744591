"""EPICS: images in over pvAccess, and two variables out over that or Channel Access."""

from typing import Any

from ...core.errors import PhotonlockError
from ..extras import import_extra


def import_p4p(module: str) -> Any:
    return import_extra(f"p4p.{module}", "epics", "EPICS")


def names_in(url: str, form: str, most: int = 1) -> list[str]:
    scheme, _, rest = url.partition("://")
    names = [name.strip() for name in rest.split(",")]
    if len(names) > most or not all(
        name.isprintable() and len(name.split()) == 1 for name in names
    ):
        raise PhotonlockError(f"{url!r} is not of the form {scheme}://{form}")
    return names


def client() -> Any:
    """It searches as the `EPICS_PVA_` variables say."""
    try:
        return import_p4p("client.thread").Context("pva", nt=False)
    except (RuntimeError, ValueError) as error:
        raise PhotonlockError(f"cannot start an EPICS client: {error}") from None
