"""The file in which the mirror's position, the target and changed settings outlast a restart."""

import contextlib
import json
import logging
import os
import stat
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ...core.errors import PhotonlockError
from ...core.settings.bench import ONLY

_FORMAT, _VERSION = "photonlock state", 1
_MOST_BYTES = 2**20
_WRITE_EVERY, _CLOSE_WITHIN, _TRIES_TO_REPLACE = 0.05, 2.0, 10

log = logging.getLogger("photonlock")


class Saved(NamedTuple):
    position: tuple[float, float]
    target: tuple[float, float]
    given_target: tuple[float, float] | None = None
    """What `control.target` was in the settings."""


def read_state(path: Path, mirror: str = ONLY, beam: str = ONLY) -> Saved | None:
    """None if there is no such file, or if it is from before a bench had this mirror or beam."""
    return _read(path, lambda data: _parsed(data, mirror, beam))


def read_changes(path: Path) -> dict[str, Any]:
    """For each setting that was changed while running: its "value", and what was "given" then."""
    return _read(path, _changes_in) or {}


def _changes_in(data: bytes) -> dict[str, Any]:
    changes = _document(data).get("changes", {})
    is_sound = isinstance(changes, dict) and all(
        isinstance(each, dict) and each.keys() >= {"value", "given"} for each in changes.values()
    )
    if not is_sound:
        raise ValueError("is damaged: its changes cannot be read")
    return changes


def _read(path: Path, parse: Callable[[bytes], Any]) -> Any:
    try:
        # Opening a named pipe would wait for ever.
        if not stat.S_ISREG(path.stat().st_mode):
            kind = "a folder" if path.is_dir() else "not a regular file"
            raise PhotonlockError(f"the state file {path} is {kind}: name a file in service.state")
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise PhotonlockError(
            f"cannot read the state file {path}: {error.strerror}. Mend that, or name another "
            "file in service.state"
        ) from None
    try:
        return parse(data)
    except ValueError as error:
        raise PhotonlockError(
            f"the state file {path} {error}. Name another file in service.state, or delete this "
            "one and set control.initial to where the mirror is"
        ) from None


def _document(data: bytes) -> dict[str, Any]:
    if len(data) > _MOST_BYTES:
        raise ValueError("is too large to be one")
    if not data.strip():
        raise ValueError("is empty")
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        raise ValueError("is damaged, or is another kind of file: it is not valid JSON") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError("was not written by photonlock")
    if (version := document.get("version")) != _VERSION:
        raise ValueError(f"has version {version!r:.20}, and this photonlock reads {_VERSION}")
    return document


def _parsed(data: bytes, mirror: str, beam: str) -> Saved | None:
    document = _document(data)
    names = {"mirrors": mirror, "beams": beam}
    for table, name in names.items():
        if name != ONLY and isinstance(document.get(table), dict) and name not in document[table]:
            return None
    saved = Saved(
        _pair(document, "mirrors", mirror, "position"), _pair(document, "beams", beam, "target")
    )
    if document["beams"][beam].get("given_target") is None:
        return saved
    return saved._replace(given_target=_pair(document, "beams", beam, "given_target"))


def _pair(document: Any, table: str, name: str, key: str) -> tuple[float, float]:
    with contextlib.suppress(LookupError, TypeError, ValueError):
        first, second = pair = document[table][name][key]
        if all(type(number) in (int, float) and abs(number) <= 1e15 for number in pair):
            return float(first), float(second)
    raise ValueError(f"is damaged: {table}.{name}.{key} is not two finite numbers")


def _encoded(parts: Mapping[tuple[str, str], Saved], changes: Mapping[str, Any]) -> bytes:
    document: dict[str, Any] = {"format": _FORMAT, "version": _VERSION, "mirrors": {}, "beams": {}}
    for (mirror, beam), saved in parts.items():
        document["mirrors"][mirror] = {"position": [float(number) for number in saved.position]}
        target = [float(number) for number in saved.target]
        document["beams"][beam] = {"target": target, "given_target": saved.given_target}
    document |= {"changes": changes} if changes else {}
    data = json.dumps(document).encode() + b"\n"
    # What the next start would refuse must not take the place of a good file.
    for names in parts:
        _parsed(data, *names)
    return data


class StateKeeper:
    """Writes what it is told from a thread of its own, so that no disk holds up the steering."""

    def __init__(self, path: Path, pairs: Sequence[tuple[str, str]] = ((ONLY, ONLY),)) -> None:
        """`pairs` are each mirror's name with each beam's."""
        self.error: str | None = None
        """Why the last write failed. None once one succeeds."""
        self.changes: dict[str, Any] = {}
        """Like `read_changes`. Replace it, and do not change it in place."""
        self._changes_written: dict[str, Any] = {}
        self.found = {names: read_state(path, *names) for names in pairs}
        self._written = self._newest = {names: each for names, each in self.found.items() if each}
        self._path = Path(os.path.realpath(path))
        # Always the same name, so that kills leave one draft at most.
        self._draft = self._path.with_name(f".{self._path.name}.part")
        try:
            self._open_draft().close()
            self._draft.unlink()
        except OSError as error:
            raise PhotonlockError(
                f"{self._described(error)}. Put service.state in a folder that can be written"
            ) from None
        self._is_closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="state", daemon=True)
        self._thread.start()

    def note(self, saved: Saved, mirror: str = ONLY, beam: str = ONLY) -> None:
        self._newest = self._newest | {(mirror, beam): saved}

    def close(self) -> None:
        """Write the last, unless the disk hangs."""
        self._is_closing.set()
        self._thread.join(_CLOSE_WITHIN)

    def _run(self) -> None:
        while not self._is_closing.wait(_WRITE_EVERY):
            self._save()
        self._save()

    def _save(self) -> None:
        saved, changes = self._newest, self.changes
        if not saved or (
            (saved, changes) == (self._written, self._changes_written) and not self.error
        ):
            return
        try:
            self._write(_encoded(saved, changes))
        except (OSError, ValueError) as error:
            with contextlib.suppress(OSError):
                self._draft.unlink()
            was_working, self.error = self.error is None, self._described(error)
            if was_working:
                log.warning("%s", self.error)
        else:
            self._written, self._changes_written, self.error = saved, changes, None

    def _write(self, data: bytes) -> None:
        with self._open_draft() as file:
            file.write(data)
            file.flush()
            # Without this, a power cut could leave the new name on an empty file.
            os.fsync(file.fileno())
        # Windows refuses while another program has the file open, as a virus scanner may.
        for _ in range(_TRIES_TO_REPLACE):
            with contextlib.suppress(PermissionError):
                self._draft.replace(self._path)
                return
            time.sleep(_WRITE_EVERY)
        self._draft.replace(self._path)

    def _open_draft(self) -> BinaryIO:
        self._draft.unlink(missing_ok=True)
        return self._draft.open("xb")

    def _described(self, error: OSError | ValueError) -> str:
        if isinstance(error, FileNotFoundError):
            cause = f"the folder {self._path.parent} does not exist"
        else:
            cause = error.strerror if isinstance(error, OSError) else "a position is not finite"
        return f"cannot write the state file {self._path}: {cause}"
