"""Settings for reading events and for the simulated array."""

import contextlib
import ipaddress
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ..core.errors import PhotonlockError
from ..core.events import MAX_TIME, SECOND
from ..core.settings import Camera, GivenLines, Settings
from ..core.settings.control import Resonance
from ..core.settings.section import NonNegative, Number, Position, Positive, Section, Whole

_BatchSeconds = Annotated[NonNegative, Field(ge=1e-4, le=10)]
_Factor = Annotated[NonNegative, Field(le=1e4)]
_OtherSpot = (
    tuple[Number, Number, NonNegative, Positive]
    | tuple[Number, Number, NonNegative, Positive, Number, Number]
)
_Rectangle = tuple[Whole, Whole, Whole, Whole, NonNegative]
_SHAPES = "gaussian", "airy", "halo", "doughnut", "ring"


def _shape(text: str) -> str:
    if text not in _SHAPES and not text.lower().endswith(".npy"):
        raise ValueError(f"should be {', '.join(_SHAPES)} or a .npy file")
    return text


def _in_order(rectangle: _Rectangle) -> _Rectangle:
    if rectangle[0] > rectangle[2] or rectangle[1] > rectangle[3]:
        raise ValueError("should be [x0, y0, x1, y1, rate], with x0 ≤ x1 and y0 ≤ y1")
    return rectangle


def _network(text: str) -> str:
    return str(ipaddress.ip_network(text, strict=False))


class Moment(NamedTuple):
    t: int
    """In nanoseconds: on a recording's clock, or since 1970."""
    is_time_of_day: bool


def moment_of(value: float | str | None) -> Moment | None:
    if value is None:
        return None
    with contextlib.suppress(ArithmeticError, ValueError):
        if abs(t := Decimal(str(value)) * SECOND) <= MAX_TIME:
            return Moment(int(t), False)
    with contextlib.suppress(ValueError, OverflowError, OSError):
        if abs(t := round(datetime.fromisoformat(str(value)).timestamp() * 1e6) * 1000) <= MAX_TIME:
            return Moment(t, True)
    raise ValueError("should be seconds, or an ISO 8601 time such as 2027-01-02T03:12")


def _moment(value: Any) -> Any:
    """TOML has dates of its own."""
    value = value.isoformat() if isinstance(value, date) else value
    moment_of(value)
    return value


_Wind = Annotated[Positive, Field(le=1000)]


class Input(Camera):
    columns: Annotated[tuple[str | Whole, ...], Field(min_length=2, max_length=3)] | None = None
    """For tables: the time, x and y (or time and channel) columns, by name or by number from 1.
    Left out: `t`, `x`, `y` or their usual equivalents."""
    time_unit: Literal["d", "h", "min", "s", "ms", "us", "ns", "ps"] | None = None
    """For tables: the unit of the time column. Left out: the unit that the file states, else
    seconds."""
    origin: Position = (0.0, 0.0)
    """For tables: pixel = (value − origin) / pixel_size. With either of the two, estimates also
    carry `x_physical` and `y_physical` in the file's units."""
    pixel_size: Positive = 1.0
    """For tables: a pixel's side, in the units of the positions."""
    where: dict[str, int | float | str] = Field(default_factory=dict)
    """For tables and event cameras: keep only rows with these values, as in `{ chip_id = 2 }`."""
    frames: str | Annotated[Whole, Field(ge=1)] | None = None
    """For a [file](frames.md#files) with several stacks of frames: a dataset, a column, or a
    series' number from 1. Left out: the one that the format marks."""
    channel: Annotated[Whole, Field(ge=1)] | None = None
    """For a file of frames: which colour or channel, from 1. Left out: their sum."""
    beam: str | None = None
    """On a [bench](benches.md#recordings): the one beam that a command is to read. Left out: all,
    where the command can take them."""
    clock: Literal["source", "host"] = "source"
    """For a live source: `host` times events and frames by their arrival, and ignores their stamps.
    The error then includes the jitter of the link."""
    since: Annotated[float | str, BeforeValidator(_moment)] | None = None
    """For a recording: where to begin, as `--from` does. It is seconds on the recording's clock, or
    an ISO 8601 time, which is local if it has no zone. Left out: the beginning."""
    until: Annotated[float | str, BeforeValidator(_moment)] | None = None
    """Where to end, as `--to` does. Left out: the end."""
    decimal: Literal["point", "comma"] | None = None
    """For CSV: the decimal mark. Left out: the one that the numbers show."""
    reorder: Annotated[NonNegative, Field(le=3600)] | None = None
    """Seconds to hold events for sorting; 0 is off. Left out: 0, or what the source needs."""
    cluster: Annotated[NonNegative, Field(le=1)] | None = None
    """Seconds within which touching hits are one photon; 0 is off. Left out: 0, or what the
    source needs."""
    thin: bool = True
    """When clustering over 4 million hits/s, sample those far from a locked spot, to save time."""
    senders: tuple[Annotated[str, AfterValidator(_network)], ...] = ()
    """The addresses or networks that may send events, as in `["10.0.0.0/24"]`. Left out: any."""
    chips: Literal[1, 4] | None = None
    """For Timepix3: one chip or a quad. Left out: what a file shows; live, 4 if `[detector]` is
    over 256 pixels across or down, else 1."""
    chip_gap: Annotated[Whole, Field(ge=0, le=64)] = 0
    """For a Timepix3 quad: pixels between its chips."""

    @model_validator(mode="after")
    def _check_span(self) -> Self:
        start, end = moment_of(self.since), moment_of(self.until)
        if start and end and start.is_time_of_day == end.is_time_of_day and end.t < start.t:
            raise ValueError(f"the span ends at {self.until}, before it begins at {self.since}")
        return self

    @property
    def is_physical(self) -> bool:
        return (self.origin, self.pixel_size) != ((0, 0), 1)


class Physical(NamedTuple):
    """A physical position is `origin` + `pitch` × the position in pixels."""

    pitch: float
    origin: tuple[float, float]


class Simulation(Section):
    seed: Annotated[Whole, Field(ge=0)] = 0
    """The same seed and settings give the same events."""
    whole_pixels: bool = True
    """Round positions to pixels, as a real array does. A `layout` always gives element centres."""
    sigma: Positive | None = None
    """The true spot width. Left out: as in `[spot]`, else 2, or a third of an element."""
    shape: Annotated[str, AfterValidator(_shape)] | None = None
    """`gaussian`, `airy`, `halo`, `doughnut` or `ring`, at the scale of `sigma`, or a `.npy`
    picture. Left out: the picture in `spot.shape`, else `gaussian`."""
    signal_rate: NonNegative | None = None
    """The true signal rate. Left out: `spot.rate`, else 1,000."""
    background_rate: NonNegative | None = None
    """The true background rate. Left out: `background.rate`, else 1,000."""
    pulse_rate: Annotated[Positive, Field(le=2.5e8)] | None = None
    """The true rate of square pulses, in hertz. Left out: `spot.pulse_rate`, else none."""
    pulse_width: Positive | None = None
    """Their true width in seconds. Left out: `spot.pulse_width`, else 1% of their period."""
    twinkle: tuple[Annotated[NonNegative, Field(le=10)], _BatchSeconds] | None = None
    """A log-normal brightness, as `[scintillation index, seconds in which it forgets itself]`."""
    turbulence: Annotated[NonNegative, Field(le=20)] = 0.0
    """D/r₀, the aperture's diameter over Fried's parameter. The spot is then a speckled image of a
    point, whose true place includes the wavefront's tilt. It takes the place of `shape`."""
    wind: _Wind | Annotated[tuple[_Wind, ...], Field(min_length=1, max_length=4)] = (10.0, 19.0)
    """The speed of each of its layers, in diameters of the aperture a second."""
    diffraction: Positive = 1.7
    """Its scale: λ/D in pixels."""
    levels: tuple[tuple[NonNegative, _Factor, _Factor], ...] = ()
    """Sudden changes, as `[[seconds, the signal's factor, the background's], ...]`."""
    others: tuple[_OtherSpot, ...] = ()
    """Neighbours and glows, as `[[x, y, rate, sigma], ...]`. A passer-by also has `vx, vy`."""
    sources: Annotated[Whole, Field(ge=1, le=10_000)] = 1
    """More make a [field](fields.md): the others lie at random places, and move with the spot."""
    falloff: Annotated[NonNegative, Field(le=10)] = 0.5
    """The k-th of them has the spot's rate over k to this power."""
    turning: Annotated[NonNegative, Field(le=10)] | None = None
    """The field's true diffusion in angle, about the detector's middle. Left out:
    `motion.turning`, else 0."""
    noisy: tuple[Annotated[_Rectangle, AfterValidator(_in_order)], ...] = ()
    """Noisy pixels, rows and columns, as rectangles: `[[x0, y0, x1, y1, rate], ...]`."""
    diffusion: NonNegative | None = None
    """The true diffusion. Left out: `motion.diffusion`, else 6 (with a `layout`, 0.4 elements)
    with a `tau` of 1 s, or 0 with a `sweep`, a `path` or `turbulence`."""
    tau: Positive | None = None
    """The true seconds in which the spot relaxes to its centre. Left out: `motion.tau`. With
    neither, a given `diffusion` is a free random walk, which in time leaves any detector and any
    mirror's range."""
    lines: GivenLines | None = None
    """The true vibrations. Left out: `motion.lines`, else none."""
    sweep: Annotated[tuple[tuple[Number, Positive], ...], Field(max_length=2)] = ()
    """Sines that sweep the spot, as `[[pixels, period], [pixels, period]]` for x and y."""
    path: Path | None = None
    """A text file of `t,x,y` for the spot to follow, less its mean, and then to and fro."""
    path_step: Positive | None = None
    """Seconds from row to row, for a `path` whose rows have only x and y."""
    path_scale: Number = 1.0
    """Pixels for each of its units."""
    batch: _BatchSeconds | tuple[_BatchSeconds, _BatchSeconds] | None = None
    """Hand the events over every so many seconds, as real detectors do, or at random between
    `[shortest, longest]`. Left out: as they come."""
    dead_time: Annotated[NonNegative, Field(le=3600)] = 0.0
    """Seconds for which a pixel is blind after it fires."""
    afterpulse: Annotated[NonNegative, Field(le=1)] = 0.0
    """The chance that a pixel fires once more by itself."""
    afterpulse_delay: Annotated[NonNegative, Field(le=3600)] = 1e-7
    """The mean wait for that, in seconds after the dead time."""
    frame_rate: Annotated[Positive, Field(ge=0.01, le=1e6)] | None = None
    """A [camera](frames.md#a-simulated-camera) takes this many frames a second. Left out: the array
    reports each photon."""
    exposure: Positive | None = None
    """The seconds for which its shutter is open. Left out: `input.exposure`, else all the time."""
    gain: Positive | None = None
    """Its true gain. Left out: `input.gain`, else 1."""
    offset: NonNegative | None = None
    """Its true offset. Left out: `input.offset`, else 0."""
    read_noise: NonNegative | None = None
    """Its true read noise, in its own units. Left out: `input.read_noise`, else none."""
    saturation: Positive | None = None
    """Its highest value. Left out: `input.saturation`, else 65,535."""
    multiplication: bool = False
    """It is an EMCCD: each photon's gain is random, with `gain` as its mean."""
    mirror_matrix: tuple[tuple[Number, Number], tuple[Number, Number]] | None = None
    """The simulated mirror's true response. Left out: `control.matrix`."""
    mirror_delay: Annotated[NonNegative, Field(le=3600)] | None = None
    """Its true delay. Left out: `control.delay`."""
    mirror_lag: Annotated[NonNegative, Field(le=3600)] | None = None
    """Its true time constant. Left out: `control.lag`."""
    mirror_resonance: Resonance | None = None
    """Its true `[hertz, damping ratio]`. Left out: `control.resonance`, unless `mirror_lag` is
    given."""
    mirror_hysteresis: Annotated[NonNegative, Field(le=0.4)] = 0.0
    """The width of its hysteresis loop, as a share of a swing between its limits. A bare piezo has
    0.02 to 0.15."""
    mirror_backlash: NonNegative | None = None
    """Its true backlash. Left out: `control.backlash`."""
    mirror_limit: Positive | None = None
    """Where it really stops. Left out: at `control.limit` or `control.range`."""
    start: Position | None = None
    """Where the spot really starts. Left out: `tracker.start`, else the middle."""

    @model_validator(mode="after")
    def _check_rivals(self) -> Self:
        if self.mirror_resonance and self.mirror_lag:
            raise ValueError(
                "mirror_resonance takes the place of mirror_lag: give only one of them"
            )
        of_camera = "exposure", "gain", "offset", "read_noise", "saturation", "multiplication"
        if not self.frame_rate and (name := next((n for n in of_camera if getattr(self, n)), None)):
            raise ValueError(f"{name} describes a camera, so it needs frame_rate")
        if self.turbulence and self.shape:
            raise ValueError("turbulence takes the place of shape: give only one of them")
        return self


class SourceSettings(Settings):
    """The tracker's settings, with those of the sources."""

    input: Input = Input()  # pyright: ignore[reportIncompatibleVariableOverride]
    simulation: Simulation = Simulation()

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        if self.detector.pitch and self.input.is_physical:
            raise ValueError(
                "detector.pitch and input.origin or input.pixel_size both say what x_physical is: "
                "leave out the first"
            )
        return self

    @property
    def physical(self) -> Physical | None:
        if self.input.is_physical:
            return Physical(self.input.pixel_size, self.input.origin)
        return Physical(self.detector.pitch, (0.0, 0.0)) if self.detector.pitch else None

    def of_beam(self, name: str) -> Self:
        if not self.beams:
            return self
        if name not in self.beams:
            raise PhotonlockError(
                f"there is no beam {name[:40]!r}: there are {', '.join(self.beams)}"
            )
        return super().of_beam(name).updated(input={"beam": name})

    def of_one_beam(self) -> Self:
        """For a command that takes only one."""
        if self.input.beam is None and len(self.beams) > 1:
            raise PhotonlockError(f"set input.beam to one of the beams: {', '.join(self.beams)}")
        return self.of_beam(self.input.beam or self.beam_names[0])

    def sized(self, size: tuple[int, int] | None) -> Self:
        """These settings, with a source's own size for whatever `[detector]` leaves out."""
        given = self.detector.model_dump(include={"width", "height"}, exclude_unset=True)
        if size is None or (given.get("width") and given.get("height")):
            return self
        width, height = self.detector.width or size[0], self.detector.height or size[1]
        return self.updated(detector={"width": width, "height": height})
