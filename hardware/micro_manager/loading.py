"""Reading an `mm://` URL, and loading its hardware configuration."""

import logging
import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from ...core.errors import PhotonlockError
from ..extras import import_extra

_OPTIONS = "exposure", "region", "adapters"
_LONGEST_EXPOSURE = 3600


class CameraUrl(NamedTuple):
    configuration: Path
    exposure: float | None
    region: tuple[int, ...] | None
    adapters: str | None

    @classmethod
    def parse(cls, url: str) -> "CameraUrl":
        def refuse(cause: str) -> PhotonlockError:
            return PhotonlockError(f"the source {url!r} {cause}")

        name, _, query = url.removeprefix("mm://").partition("?")
        given = {
            key: unquote(value)
            for key, _, value in (p.partition("=") for p in query.split("&") if p)
        }
        for key in given.keys() - _OPTIONS:
            raise refuse(f"has the unknown option {key!r}: there are {', '.join(_OPTIONS)}")
        if not Path(name).is_file():
            raise refuse("names no file: write mm://FILE.cfg, a hardware configuration")
        exposure = region = None
        if (
            "exposure" in given
            and not 0 < (exposure := _number(given["exposure"])) <= _LONGEST_EXPOSURE
        ):
            raise refuse(f"needs an exposure in seconds, above 0 and up to {_LONGEST_EXPOSURE}")
        if "region" in given:
            is_whole = re.fullmatch(r"(\d{1,5},){3}\d{1,5}", given["region"], re.ASCII)
            region = tuple(map(int, given["region"].split(","))) if is_whole else None
            if not region or region[0] > region[2] or region[1] > region[3]:
                raise refuse(
                    "needs a region of X0,Y0,X1,Y1 in whole pixels, with X0 ≤ X1 and Y0 ≤ Y1"
                )
        adapters = given.get("adapters") or os.environ.get("MICROMANAGER_PATH") or None
        if adapters and not Path(adapters).is_dir():
            raise refuse(f"cannot find its adapters: {adapters} is no folder")
        return cls(Path(name), exposure, region, adapters)


def load(url: CameraUrl) -> Any:
    """A core with the configuration's devices open."""
    # Otherwise the library keeps a log of its own, which grows with every command.
    os.environ.setdefault("PYMM_LOG_FILE", "none")
    os.environ.setdefault("PYMM_LOG_LEVEL", "CRITICAL")
    level = logging.getLogger().level
    library = import_extra("pymmcore_plus", "micro-manager", "Micro-Manager")
    # Importing it turns on every library's debugging messages.
    logging.getLogger().setLevel(level)
    logging.getLogger("pymmcore-plus").propagate = False
    core = library.CMMCorePlus(url.adapters)
    try:
        core.loadSystemConfiguration(str(url.configuration.absolute()))
    except (OSError, RuntimeError, ValueError) as error:
        cause = in_one_line(error)
        raise PhotonlockError(
            f"cannot load {url.configuration}: {cause}. {_cure(core, cause)}"
        ) from None
    return core


def in_one_line(error: Exception) -> str:
    return ": ".join(filter(None, map(str.strip, str(error).splitlines())))[:400].rstrip(".")


def labels_of(core: Any, *kinds: str) -> list[str]:
    return [label for label in core.getLoadedDevices() if core.getDeviceType(label).name in kinds]


def _cure(core: Any, cause: str) -> str:
    folders = " and ".join(core.getDeviceAdapterSearchPaths()) or "no folder"
    if "interface version" in cause.lower():
        return (
            f"The adapters in {folders} are from another release than pymmcore, which needs "
            f"{core.getAPIVersionInfo()}. Run `mmcore install` to get matching ones, or install "
            "the pymmcore whose fourth number is your adapters' device interface version"
        )
    if "Failed to load" in cause:
        return (
            f"Adapters were sought in {folders}. Give Micro-Manager's folder as ?adapters=FOLDER "
            "or MICROMANAGER_PATH. If the adapter is there, install its maker's driver"
        )
    if found := re.search(r'adapter "([^"]+)" failed to instantiate', cause):
        return f"That adapter has {', '.join(core.getAvailableDevices(found[1]))}"
    return "Check that Micro-Manager loads the file, and close any program that has the devices"


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
