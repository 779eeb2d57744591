"""What the routes and the stream say."""

import math
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from ...core.estimates import State
from ...core.events import SECOND
from ...core.settings.section import Number, Position, Section


class Message(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Estimate(Message):
    """The spot's place now. The position is null while searching, and `t` before any event."""

    type: Literal["estimate"] = "estimate"
    seq: int
    t: float | None
    """Seconds on the detector's clock."""
    x: float | None
    y: float | None
    var_x: float | None
    cov_xy: float | None
    var_y: float | None
    state: Literal["searching", "locked", "coasting"]
    signal_rate: float | None
    background_rate: float | None
    x_physical: float | None = None
    """x by `detector.pitch`, or by `input.origin` and `pixel_size`. Absent if none is set."""
    y_physical: float | None = None
    angle: float | None = None
    """A field's turn since the lock began, in radians from x towards y. Only with `spot.field`."""
    var_angle: float | None = None
    beam: str | None = None
    """Only on a bench."""


class SourceStatus(Message):
    name: str
    ended: bool
    port: int | None
    """The port that a network source listens on."""
    progress: float | None
    """The share of a recording that has been read."""
    silent_seconds: float | None
    """Since the newest event arrived."""
    frame_seconds: float | None = None
    """From one frame to the next, if it sends frames."""


class EventCounts(Message):
    """Once the ring is drained, received = processed + dropped."""

    received: int
    processed: int
    dropped: dict[str, int]
    lost: int
    """Events that were sent but never arrived."""


class RingStatus(Message):
    fill: int
    capacity: int


class Latency(Message):
    """Totals since the start: their ratio is the mean time from arrival to estimate."""

    events: int
    seconds: float


class Image(Message):
    """Counts of recent events, row by row, in square bins of `bin` pixels from (left, top)."""

    left: int
    top: int
    bin: int
    columns: int
    rows: int
    counts: list[int]
    seconds: float


class Spot(Message):
    """What the spot is taken to look like. Every field is null or empty while there is no lock."""

    shape: Literal["gaussian", "picture"] | None = None
    bin: int = 1
    """The side of each square of `picture`, in pixels."""
    picture: list[list[float]] = []
    """Each square's share of the light, row by row. The estimate's x, y is the middle one."""
    sigma: tuple[float, float] | None = None
    """The spot's RMS width along x and y, in pixels."""
    pulse_rate: float | None = None
    """The true rate of the pulses that are being followed, in hertz."""
    pulse_width: float | None = None
    """In seconds."""


class Source(Message):
    x: float
    y: float
    share: float
    """Of the light of all the sources."""
    in_use: bool
    """False for one that moves by itself, or has yet to show that it does not."""


class Field(Message):
    """The sources that are lit. There are none until `spot.field` has found a second."""

    sources: list[Source]


class FieldStatus(Message):
    sources: int
    in_use: int
    limit: int
    """Past this many, the faintest count as background, and a warning says so."""


class Line(Message):
    """A vibration that is being followed."""

    frequency: float
    """In hertz."""
    rms: float
    """Pixels per axis."""
    rms_x: float
    rms_y: float
    damping: float
    """The damping ratio. It reads high until the lock is longer than the vibration's decay."""


class Densities(Message):
    """Over the last `seconds`. `y` is empty on a line detector."""

    seconds: float = 0.0
    frequency: list[float] = []
    """In hertz."""
    x: list[float] = []
    """The one-sided density in px²/Hz. The photons' own noise is the flat floor."""
    y: list[float] = []


class Spectrum(Densities):
    """The beam's own motion, with the mirror's moves taken out. It is empty with no lock."""

    lines: list[Line]
    held: Densities | None = None
    """The motion that the mirror leaves, while the loop is closed."""


class ActuatorStatus(Message):
    sent: int
    failed: int
    error: str | None


class ControlStatus(Message):
    mode: Literal["advise", "closed", "off"]
    target: tuple[float, float]
    command: tuple[float, float] | None
    """The newest (u, v). Unless the loop is closed, it may be only advice."""
    commands: int
    position: tuple[float, float]
    """The (u, v) to which the mirror was last sent."""
    range: tuple[tuple[float, float], tuple[float, float]]
    """The least and the greatest u, and the same for v."""
    at_limit: bool
    """The closed loop needs to go beyond the end of the range, on either axis."""
    searching: bool
    """The mirror is scanning for the spot, as `control.search` allows."""
    residual: float | None
    """The spot's RMS distance from the target per axis, in pixels, over about a second."""
    matrix: list[list[float]]
    fault: str | None
    """Why the loop last opened by itself. Closing it again clears this."""
    faults: int
    actuator: ActuatorStatus | None
    beam: str | None = None
    mirror: str | None = None
    """Only on a bench. The target and the residual are this beam's, and the rest this mirror's."""


class ControlChange(Section):
    """What is left out stays as it is."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"mode": "advise"}]})

    mode: Literal["advise", "closed", "off"] | None = None
    target: Position | None = None
    position: tuple[Number, Number] | None = None
    """Move the mirror by hand to this (u, v), within its slew. It is refused while the loop is
    closed, and outside the range."""


class FileStatus(Message):
    path: str
    unsaved: int
    """Events or rows that could not be written."""
    error: str | None


class Publishing(Message):
    to: str
    sent: int
    unsent: int
    """Messages that a broker was away or too slow for, or did not confirm."""
    error: str | None


class LearnerStatus(Message):
    asked: int
    """Searches and fits that the loop has asked for."""
    late: int
    """Those that it went on without, and took when they came."""
    failed: int
    """Those that raised, hung or died. Each is tried again."""
    restarts: int
    """Of the learner's process."""


class Status(Message):
    state: Literal["searching", "locked", "coasting"]
    source: SourceStatus
    events: EventCounts
    ring: RingStatus
    latency: Latency
    control: ControlStatus
    knocks: int
    locks: int
    """How many times a lock has begun."""
    learner: LearnerStatus
    lines: list[Line]
    field: FieldStatus | None = None
    """Only with `spot.field`."""
    hot_pixels: list[tuple[int, int]]
    """Those that were found unaided."""
    warnings: list[str]
    """What the sender seems to get wrong, settings that events contradict, and a loop's trouble."""
    off: dict[str, str]
    """Each feature, or given setting, that another setting switches off, with the reason."""
    files: list[FileStatus]
    """Those of `--record` and `-o`."""
    subscribers: int
    publishing: list[Publishing]
    beam: str | None = None
    beams: list[str] | None = None
    mirrors: list[str] | None = None
    """Only on a bench: the beam that this is about, and all the names that there are."""


class Problem(Message):
    detail: str


def estimate_fields(snapshot: Any) -> dict[str, Any]:
    """An `Estimate` without its `type` and `seq`."""
    record = snapshot["estimate"]
    fields = {
        name: value if math.isfinite(value) else None
        for name, value in zip(record.dtype.names, record.item(), strict=True)
    }
    fields["t"] = int(record["t"]) / SECOND if snapshot["started"] else None
    fields["state"] = str(State(fields["state"]))
    if math.isfinite(pitch := float(snapshot["pitch"])):
        for axis, origin in zip("xy", snapshot["origin"].tolist(), strict=True):
            place = fields[axis]
            fields[f"{axis}_physical"] = None if place is None else origin + place * pitch
    is_field, *turn = snapshot["turn"].item()
    for name, value in zip(("angle", "var_angle"), turn, strict=True) if is_field else ():
        fields[name] = value if math.isfinite(value) else None
    return fields


def companion_messages(snapshot: Any, mirrors: list[dict[str, str]]) -> list[dict[str, Any]]:
    """Each mirror's newest command, and the simulated array's truth, where they exist.

    `mirrors` has the fields that name each.
    """
    messages = [
        {"type": "command", "seq": seq, "t": t / SECOND, "u": u, "v": v, "apply": bool(apply)}
        | name
        for (seq, t, u, v, apply), name in zip(snapshot["command"].tolist(), mirrors, strict=True)
        if math.isfinite(u)
    ]
    t, x, y = snapshot["truth"].item()
    if math.isfinite(x):
        messages.append({"type": "truth", "t": t / SECOND, "x": x, "y": y})
    return messages


def standing_warnings(status: dict[str, Any]) -> list[str]:
    control = status["control"]
    actuator_error = control["actuator"] and control["actuator"]["error"]
    warnings = [
        control["fault"] and f"the loop has opened: {control['fault']}",
        actuator_error and f"the actuator has failed: {actuator_error}",
        *(
            f"cannot write {file['path']}: {file['error']}"
            for file in status["files"]
            if file["error"]
        ),
        *status["warnings"],
    ]
    return [warning for warning in warnings if warning]
