"""All the settings, gathered from a file, the environment and flags."""

import contextlib
import difflib
import logging
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field

from ..core.errors import PhotonlockError
from ..core.settings.section import Positive, Section, Whole, without_secrets
from ..hardware.quiet import quietly
from ..hardware.settings import SourceSettings
from ..hardware.wire.parts import parts_in
from ..hardware.wire.recording import recorded_settings
from .typed_toml import decoded, parsed

MAX_SETTINGS_BYTES = 16 * 2**20

_PREFIX = "PHOTONLOCK_"
# The service's token, the container's source, and two for the tests.
_OTHER_VARIABLES = "TOKEN", "SOURCE", "TEST_DATA", "REQUIRE_TOOLS"
_FILES = ("spot", "shape"), ("background", "dark"), ("simulation", "shape"), ("simulation", "path")
_BENCH = "beams", "mirrors"
_BYTES = {
    f"{prefix}{binary}b": (1024 if binary else 1000) ** power
    for power, prefix in enumerate("kmgt", 1)
    for binary in ("", "i")
}
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "day": 86_400, "days": 86_400}
_PUBLISHED = re.compile(
    r"pva://[^\s,]+|(?:nats|tls)://(?:[^\s/@?#\[\]]+@)?(?:[\w.-]+|\[[\da-fA-F:]+\])(?::(\d{1,5}))?"
    r"/[\w-]+(?:[./][\w-]+)*/?",
    re.ASCII,
)

log = logging.getLogger("photonlock")


def _publishable(url: str) -> str:
    found = _PUBLISHED.fullmatch(url)
    if not (found and 0 < int(found[1] or 1) < 2**16):
        raise ValueError(
            "must be pva://PREFIX or nats://HOST:PORT/SUBJECT, with no spaces or wildcards"
        )
    return url


def _listed(urls: Any) -> Any:
    return [urls] if isinstance(urls, str) else urls


def _named(path: Any) -> Any:
    if isinstance(path, str) and (not path.strip() or "\0" in path):
        raise ValueError("must be the name of a file")
    return path


class Keep(NamedTuple):
    size: float = math.inf
    """In bytes."""
    seconds: float = math.inf

    @classmethod
    def of(cls, text: str | None) -> "Keep":
        if text is None:
            return cls()
        found = re.fullmatch(r"\s*([0-9]+\.?[0-9]*)\s*([A-Za-z]+)\s*", text)
        number, unit = (float(found[1]), found[2].lower()) if found else (0.0, "")
        keep = (
            cls(number * _BYTES[unit])
            if unit in _BYTES
            else cls(seconds=number * _SECONDS.get(unit, 0))
        )
        if keep.size < 1e5 or keep.seconds < 1:
            raise ValueError(
                'should be a size of at least 100 kB, such as "50 GB", or a time of at least 1 s, '
                'such as "7 d" or "12 h"'
            )
        return keep


def _amount(text: Any) -> Any:
    Keep.of(str(text))
    return text


class Service(Section):
    host: str = "127.0.0.1"
    """The address that the web front end listens on."""
    port: Annotated[Whole, Field(ge=0, le=65_535)] = 8000
    """Its port. 0 takes any free one."""
    allow_open: bool = False
    """Serve beyond loopback with no token, so that anyone there can move the mirror."""
    allowed_hosts: tuple[str, ...] = ()
    """With no token: the names by which the service may be reached, besides `localhost`, `host`
    and IP addresses."""
    allowed_origins: tuple[str, ...] = ()
    """Other web pages that may open the stream, as in `["https://lab.example"]`."""
    tls_cert: Path | None = None
    """A PEM certificate, to serve https and wss."""
    tls_key: Path | None = None
    """Its private key, if that is in another file."""
    max_subscribers: Annotated[Whole, Field(ge=1)] = 500
    """Websockets that may be open at once."""
    log_json: bool = False
    """Log one JSON object a line."""
    ring: Annotated[Whole, Field(ge=16, le=2**28)] = 2**22
    """Events that can wait for the tracker, at 16 bytes each."""
    cpu: Annotated[Whole, Field(ge=0, le=4095)] | None = None
    """Pin the tracking process to this core, and keep the web process off it."""
    busy_poll: bool = False
    """Spin on a UDP or TCP source and never sleep. It costs a whole core, and saves the wake-up."""
    max_lag: Positive = 0.5
    """Seconds that live events may wait. Past that the backlog is shed, and counted."""
    state: Annotated[Path, BeforeValidator(_named)] | None = None
    """A file in which the mirror's position, the target and any changed settings outlast a restart.
    In a settings file, a relative name starts from that file's folder."""
    keep: Annotated[str, BeforeValidator(_amount)] | None = None
    """With a folder to record into: how much to keep, as in `"50 GB"` or `"7 d"`. The oldest parts
    beyond that are deleted. Left out: none are."""
    publish: Annotated[
        tuple[Annotated[str, AfterValidator(_publishable)], ...], BeforeValidator(_listed)
    ] = ()
    """Where else estimates go, as in `["pva://BEAM:", "nats://127.0.0.1:4222/beam1"]`."""
    publish_rate: Annotated[Positive, Field(ge=0.001, le=1000)] = 100.0
    """Estimates a second, to each of those."""
    allow_epics_writes: bool = False
    """Let anyone who can reach the published variables change the mode and the target."""


class ServiceSettings(SourceSettings):
    service: Service = Service()


def load_settings(
    file: Path | None = None, assignments: Sequence[str] | None = None, source: str = "sim"
) -> ServiceSettings:
    """Each of these beats those before: what `source` has recorded, `file`,
    `PHOTONLOCK_SECTION__KEY` variables, and `section.key=VALUE` flags."""
    values = {} if source == "sim" else recorded_settings(source)
    for name, section in (_with_files_in(file.parent, _read_file(file)) if file else {}).items():
        values[name] = _laid_over(values.get(name), section, 3 if name in _BENCH else 1)
    for name, text in _environment(os.environ):
        _assign(values, name, text)
    for assignment in assignments or ():
        name, equals, text = assignment.partition("=")
        if not equals or "." not in name:
            raise PhotonlockError(f"--set takes section.key=VALUE, not {assignment!r}")
        _assign(values, name.strip(), text.strip())
    settings = ServiceSettings.parse(_with_files_in(Path.cwd(), values))
    part = settings.input.since is not None and _first_part_in_the_span(Path(source), settings)
    return load_settings(file, assignments, str(part)) if part else settings


def _first_part_in_the_span(folder: Path, settings: ServiceSettings) -> Path | None:
    if not (folder.is_dir() and parts_in(folder)):
        return None
    from ..hardware.formats.plk_folder import runs_in
    from ..hardware.span import Span

    with quietly():
        return next(runs_in(folder, Span(settings.input), settings))[0].path


def _laid_over(under: Any, over: Any, depth: int) -> Any:
    if not (depth and isinstance(under, dict) and isinstance(over, dict)):
        return over
    return under | {
        key: _laid_over(under.get(key), value, depth - 1) for key, value in over.items()
    }


def _with_files_in(folder: Path, values: dict[str, Any]) -> dict[str, Any]:
    """Names that are found in `folder` are made absolute, so that a recording can be replayed."""
    for section, key in _FILES:
        name = values[section].get(key) if isinstance(values.get(section), dict) else None
        with contextlib.suppress(OSError, ValueError):
            if isinstance(name, str) and "." in name and (folder / name).is_file():
                values[section][key] = str((folder / name).absolute())
    for beam in values["beams"].values() if isinstance(values.get("beams"), dict) else ():
        if isinstance(beam, dict):
            _with_files_in(folder, beam)
    # The state file need not exist yet, and must be the same one wherever the service starts.
    state = values["service"].get("state") if isinstance(values.get("service"), dict) else None
    if isinstance(state, str) and state.strip():
        values["service"]["state"] = str((folder / state).absolute())
    return values


def _environment(variables: Mapping[str, str]) -> list[tuple[str, str]]:
    warn_of_unknown_variables()
    return [
        (name.removeprefix(_PREFIX).lower().replace("__", "."), text)
        for name, text in sorted(variables.items())
        if name.startswith(_PREFIX) and "__" in name
    ]


def warn_of_unknown_variables() -> None:
    """One with `__` in its name is taken for a setting, and refused if it is none."""
    known = [_PREFIX + name for name in _OTHER_VARIABLES]
    for section, table in ServiceSettings.model_fields.items():
        keys = getattr(table.annotation, "model_fields", ())
        known += [f"{_PREFIX}{section}__{key}".upper() for key in keys]
    for name in sorted(os.environ):
        is_used = name in known or (name.startswith(_PREFIX) and "__" in name)
        if name.upper().startswith(_PREFIX) and not is_used:
            nearest = difflib.get_close_matches(name.upper(), known, n=1, cutoff=0)[0]
            log.warning("the variable %s is unknown, and ignored; did you mean %s?", name, nearest)


def _assign(values: dict[str, Any], name: str, text: str) -> None:
    *tables, key = name.split(".")
    if tables[-1:] == ["motion"] and key in ("f", "g", "h"):
        key = key.upper()
    for table in tables:
        values = values.setdefault(table, {})
        if not isinstance(values, dict):
            raise PhotonlockError(f"cannot set {name}: {table} is not a table")
    try:
        values[key] = parsed(f"value = {text}")["value"]
    except ValueError:
        if text.startswith(("[", "{", '"', "'")):
            raise PhotonlockError(
                f"{name}: {without_secrets(text)[:60]!r} is not a TOML value"
            ) from None
        values[key] = text


def _read_file(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise PhotonlockError(f"cannot read settings from {path}: {error.strerror}") from None
    if len(data) > MAX_SETTINGS_BYTES:
        raise PhotonlockError(f"{path} is too large for a settings file: the limit is 16 MiB")
    try:
        return parsed(decoded(data))
    except ValueError as error:
        raise PhotonlockError(f"{path} is not a TOML settings file: {error}") from None
