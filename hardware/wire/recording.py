"""What a `.plk` recording holds besides events, so that a replay gives the same estimates.

PLS1  first in the file: JSON, {"settings": {...}}, laid out like a settings file
PLA1  something done to the tracker between two events: JSON, {"action": NAME}. The action `late`
      foretells that the learner's "job" of that number was not ready when "due" events had passed.
      `take_late_job` or `drop_late_job` then marks where its outcome came.
      `change` has the new "values" of some settings.
PLM1  a command that moved the mirror: `_MOVE`
PLM2  the same for a bench's other mirrors, followed by one byte: the mirror's number from 0
PLB1  part of one beam's own stream of packets, after a byte for the length of its name, and that
PLU1  a tie between the detector's clock and the time of day: `Tie`
PLL1  how the loop stood from then on: JSON, with "t" on the detector's clock
PLH1  second in each part of a folder: JSON, `PartHeader`
PLR1  in a folder: estimates that were served, after one byte that is 1 if they are a field's
"""

import json
import math
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.errors import PhotonlockError
from ...core.estimates import ESTIMATE, Estimates, estimate_type
from ...core.events import MAX_TIME
from ...core.settings import Camera, Settings
from ..source import Batch
from .packets import MAX_BODY_BYTES, OTHER_HEADER, encode_other
from .parts import parts_in

if TYPE_CHECKING:
    from ...core.tracker import Tracker

SETTINGS_TAG = b"PLS1"
ACTION_TAG = b"PLA1"
LOOP_TAG, ROWS_TAG = b"PLL1", b"PLR1"
MOVE_TAG, BENCH_MOVE_TAG, BEAM_TAG = b"PLM1", b"PLM2", b"PLB1"

# When it was sent, u and v; then when the mirror is taken to start, and the shift it heads for.
_MOVE = struct.Struct("<qffqdd")
_PIECE_BYTES = MAX_BODY_BYTES - 256
_ACTIONS = ("reacquire", "settle", "note_pause", "take_late_job", "drop_late_job")

PAUSE = ACTION_TAG, b'{"action": "note_pause"}'
"""The note that the detector was not recording just before a batch."""
NEW_RUN = ACTION_TAG, b'{"action": "new_run"}'
"""The note that the service was started again just before a batch."""


def settings_packet(settings: Settings, beams: Mapping[str, Settings] | None = None) -> bytes:
    """`beams` are a bench's, each as its tracker was given them."""
    values = _for_a_replay(settings)
    for name, beam in beams.items() if beams and settings.beams else ():
        tables = _for_a_replay(beam)
        target = {"target": beam.control.target} if beam.control.target else {}
        values["beams"][name] = {
            k: tables[k] for k in tables.keys() - {"control", "mirrors"}
        } | target
    return encode_other(SETTINGS_TAG, json.dumps({"settings": values}).encode())


def _for_a_replay(settings: Settings) -> dict[str, Any]:
    """Only the tracker's own settings: the events are already decoded, placed and sorted."""
    values = settings.model_dump(
        mode="json", exclude_unset=True, include=set(Settings.model_fields)
    )
    camera = {
        key: value for key, value in values.pop("input", {}).items() if key in Camera.model_fields
    }
    values |= {"input": camera} if camera else {}
    # A replay must never move a mirror.
    for table in values.get("control", {}), *values.get("mirrors", {}).values():
        for key in ("mode", "actuator"):
            table.pop(key, None)
    return values


def beam_packets(name: str, data: bytes) -> bytes:
    opening = bytes([len(name)]) + name.encode()
    firsts = range(0, len(data), _PIECE_BYTES)
    return b"".join(encode_other(BEAM_TAG, opening + data[at : at + _PIECE_BYTES]) for at in firsts)


def action_packet(action: str, **details: Any) -> bytes:
    return encode_other(ACTION_TAG, json.dumps({"action": action, **details}).encode())


def move_packet(
    sent: int, u: float, v: float, begins: int, x: float, y: float, mirror: int = 0
) -> bytes:
    body = _MOVE.pack(sent, u, v, begins, x, y)
    return (
        encode_other(BENCH_MOVE_TAG, body + bytes([mirror]))
        if mirror
        else encode_other(MOVE_TAG, body)
    )


def json_packet(tag: bytes, value: Any) -> bytes:
    return encode_other(tag, json.dumps(value).encode())


def rows_packets(rows: Estimates) -> bytes:
    kind, count = bytes([rows.dtype != ESTIMATE]), _PIECE_BYTES // rows.itemsize
    pieces = (rows[first : first + count] for first in range(0, len(rows), count))
    return b"".join(encode_other(ROWS_TAG, kind + piece.tobytes()) for piece in pieces)


def rows_in(body: bytes) -> Estimates:
    try:
        return np.frombuffer(body[1:], estimate_type(bool(body[0])))
    except (ValueError, IndexError):
        raise PhotonlockError("the estimates in the recording are damaged") from None


def command_in(body: bytes) -> tuple[int, int, float, float]:
    """A move's mirror, when it was sent, and its u and v."""
    return sum(body[_MOVE.size :]), *_MOVE.unpack_from(body)[:3]


def recorded_settings(name: str) -> dict[str, Any]:
    """The settings at the head of a recording. Empty for any other source."""
    try:
        if Path(name).is_dir() and (parts := parts_in(Path(name))):
            name = str(parts[0].path)
        if not Path(name).is_file():
            return {}
        with Path(name).open("rb") as file:
            tag, length = OTHER_HEADER.unpack(file.read(OTHER_HEADER.size).ljust(OTHER_HEADER.size))
            body = file.read(length) if tag == SETTINGS_TAG and length <= MAX_BODY_BYTES else b""
    except OSError:
        return {}  # opening it as a source will say why
    if not body or len(body) < length:
        return {}
    settings = _field(body, "settings", f"the settings recorded in {name}")
    if not isinstance(settings, dict):
        raise PhotonlockError(f"the settings recorded in {name} are damaged")
    return settings


def is_of_a_bench(name: str) -> bool:
    """Damaged settings are left for whoever needs them to refuse."""
    try:
        return bool(recorded_settings(name).get("beams"))
    except PhotonlockError:
        return False


def follows_gap(batch: Batch) -> bool:
    return bool(batch.lost) or PAUSE in batch.notes or NEW_RUN in batch.notes


def play(tracker: "Tracker", batch: Batch) -> None:
    """Give `tracker` a batch as the live service would."""
    play_notes(tracker, batch.notes)
    if batch.lost:
        tracker.note_gap()
    if batch.frame:
        tracker.take_frame(*batch.frame)
    else:
        tracker.feed(batch.events)


def play_notes(tracker: "Tracker", notes: Sequence[tuple[bytes, bytes]]) -> None:
    for tag, body in notes:
        if tag in (MOVE_TAG, BENCH_MOVE_TAG):
            part, body = (0, body) if tag == MOVE_TAG else (sum(body[-1:]), body[:-1])
            *_, begins, x, y = _MOVE.unpack(body) if len(body) == _MOVE.size else (0, math.nan, 0)
            if not (abs(x) < 1e9 and abs(y) < 1e9 and abs(begins) <= MAX_TIME) or part >= len(
                tracker.mirror.states
            ):
                raise PhotonlockError("a command in the recording cannot be read: it is damaged")
            tracker.mirror.move(begins, x, y, part)
        elif tag == ACTION_TAG and not tracker.settings.tracker.bare:
            action = _field(body, "action", "an action in the recording")
            if action in _ACTIONS:
                getattr(tracker, action)()
            elif action == "new_run":
                tracker.begin_anew()
            elif action == "change":
                if not isinstance(
                    values := _field(body, "values", "a change in the recording"), dict
                ):
                    raise PhotonlockError("a change in the recording is damaged")
                tracker.change(values)
            elif action == "late":
                job, due = (
                    _field(body, key, "a late job in the recording") for key in ("job", "due")
                )
                if type(job) is not int or type(due) is not int:
                    raise PhotonlockError("a late job in the recording is damaged")
                tracker.expect_late_job(job, due)


def _field(body: bytes, key: str, what: str) -> Any:
    try:
        return json.loads(body)[key]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise PhotonlockError(f"{what} cannot be read: the file is damaged") from None
