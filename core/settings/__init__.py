"""The tracker's settings, each declared once with its default, limits and description."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    Field,
    model_validator,
)

from ..errors import PhotonlockError
from .bench import ONLY, Drive, Tables, beam_settings, mirror_settings
from .control import Control
from .detector import MAX_SIDE, Detector
from .section import Matrix, NonNegative, Number, Position, Positive, Section, Whole, as_matrix

MAX_STATES = MAX_LINES = 8
MAX_SOURCES = 2000
# In cycles.
WIDEST_PULSE = 0.5

_Rms = Annotated[NonNegative, Field(le=MAX_SIDE)]
_Damping = Annotated[Positive, Field(ge=1e-9, le=1)]
GivenLines = Annotated[
    tuple[tuple[Annotated[Positive, Field(le=1e8)], _Rms | tuple[_Rms, _Rms], _Damping], ...],
    Field(max_length=MAX_LINES),
]


class Spot(Section):
    sigma: Positive | tuple[Positive, Positive] | None = None
    """The spot's RMS width in pixels, or `[sx, sy]`. Left out: learnt."""
    covariance: Matrix | None = None
    """The spot's 2×2 covariance in px², in place of `sigma`."""
    shape: str = "auto"
    """`auto`: a Gaussian until the photons show otherwise, unless `sigma` or `covariance` is
    given. `gaussian`: always. Or the `.npy` [picture](beams.md#shapes-and-other-light) that
    `inspect` saves."""
    rate: Positive | None = None
    """Signal events per second from the whole spot. Left out: learnt."""
    pulse_rate: Annotated[Positive, Field(le=2.5e8)] | None = None
    """The light comes in [pulses](beams.md#pulses), at about this many hertz. Left out: it does
    not."""
    pulse_tolerance: Annotated[NonNegative, Field(le=0.1)] = 1e-4
    """The share by which their true rate, on the detector's clock, may differ from that."""
    pulse_width: Positive | None = None
    """Their full width at half height in seconds, the detector's jitter included. Left out:
    learnt."""
    fading_time: Positive | None = None
    """Follow a flickering brightness whose amplitude has this correlation time, in seconds. `rate`
    is then its mean. Left out: the light is steady."""
    field: bool = False
    """All the sources in view move as one [field](fields.md), and up to 2,000 are followed. `x, y`
    and the other keys of `[spot]` are about the one that would be followed alone."""

    @property
    def gaussian(self) -> NDArray[np.float64] | None:
        """The 2×2 covariance, if one was given in either form."""
        if self.covariance is not None:
            return as_matrix(self.covariance, "covariance")
        return None if self.sigma is None else np.diag(np.broadcast_to(self.sigma, 2) ** 2)

    @property
    def picture(self) -> str | None:
        """The name of its file, if one was given."""
        return None if self.shape in ("auto", "gaussian") else self.shape

    @model_validator(mode="after")
    def _check_pulses(self) -> Self:
        if self.pulse_width is not None and self.pulse_rate is None:
            raise ValueError("pulse_width needs pulse_rate")
        if (self.pulse_width or 0) * (self.pulse_rate or 0) > WIDEST_PULSE:
            raise ValueError("pulse_width is over half the time from pulse to pulse")
        return self

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.picture is not None and not self.picture.lower().endswith(".npy"):
            raise ValueError(f'shape is "auto", "gaussian" or a .npy file, not {self.shape[:60]!r}')
        if self.picture and (self.sigma or self.covariance):
            raise ValueError("a picture has its own width: give shape, or sigma or covariance")
        shape = self.gaussian
        if shape is not None and not (
            shape.shape == (2, 2)
            and np.allclose(shape, shape.T, rtol=1e-9, atol=0)
            and np.linalg.eigvalsh(shape)[0] > 0
        ):
            raise ValueError("covariance must be 2×2, symmetric and positive definite")
        if shape is None or self.sigma is None:
            return self
        if not np.allclose(np.square(self.sigma), np.diagonal(shape), rtol=0.01):
            raise ValueError("sigma and covariance disagree: give one, not both")
        return self


class Background(Section):
    rate: NonNegative | None = None
    """Background events per second over the whole detector. Left out: learnt, both overall
    and around the spot."""
    dark: Path | None = None
    """A recording made with the beam off, which gives [each pixel's own
    background](beams.md#shapes-and-other-light)."""


class Motion(Section):
    model: Literal["wander", "velocity", "linear"] = "wander"
    """`wander`: the position diffuses. `velocity`: the velocity does. `linear`: dx = F x dt +
    G dW, with the spot at `centre` + H x. Left out: one of the first two is learnt, unless
    `diffusion`, `tau` or `centre` is given."""
    diffusion: NonNegative | None = None
    """How fast the spot wanders: px/√s for `wander`, px/s/√s for `velocity`. Left out: learnt."""
    tau: Positive | None = None
    """Seconds to relax to `centre` (`wander`) or to rest (`velocity`). Left out: learnt if
    `diffusion` is, else never."""
    centre: Position | None = None
    """Where the spot relaxes to. Left out: learnt if `tau` is, else the middle of the detector."""
    speed: NonNegative | None = None
    """RMS speed per axis in px/s before anything is known. For `linear`, the RMS of each state
    that H does not see. Left out: the model's steady value, or a tenth of the spot's width per
    signal event if it has none."""
    lines: GivenLines | None = None
    """Up to eight vibrations, as `[[hertz, RMS pixels per axis, damping ratio], ...]`. The RMS may
    be `[x, y]`, and `[]` is none. Left out: learnt."""
    turning: Annotated[NonNegative, Field(le=10)] | None = None
    """With `spot.field`: the field's diffusion in angle, in rad/√s. 0 is none. Left out: learnt."""
    knock_rate: NonNegative = 0.0
    """Sudden jumps per second."""
    knock_size: Positive = 10.0
    """The RMS size of such a jump per axis, in pixels."""
    F: Matrix | None = None
    """`linear` only: the n×n dynamics, with n at most 8."""
    G: Matrix | None = None
    """`linear` only: the n×k noise input."""
    H: Matrix | None = None
    """`linear` only: 2×n (1×n on a line detector), from state to position."""

    @model_validator(mode="after")
    def _check_matrices(self) -> Self:
        if self.model != "linear":
            if (self.F, self.G, self.H) != (None, None, None):
                raise ValueError('F, G and H need model = "linear"')
            return self
        if self.F is None or self.G is None or self.H is None:
            raise ValueError('model = "linear" needs the matrices F, G and H')
        if self.diffusion is not None or self.tau is not None:
            raise ValueError('model = "linear" takes F, G and H in place of diffusion and tau')
        if self.lines:
            raise ValueError('model = "linear" takes no lines: make them states of F')
        dynamics, noise, seen = (
            as_matrix(self.F, "F"),
            as_matrix(self.G, "G"),
            as_matrix(self.H, "H"),
        )
        states = len(dynamics)
        if dynamics.shape != (states, states) or states > MAX_STATES:
            raise ValueError(f"F must be square, and at most {MAX_STATES}×{MAX_STATES}")
        if len(noise) != states or seen.shape[1] != states:
            raise ValueError(f"G must have {states} rows and H {states} columns, to match F")
        if np.linalg.matrix_rank(seen) < len(seen):
            raise ValueError("the rows of H must be independent")
        return self


class Tracking(Section):
    estimator: Literal[
        "best-half", "ensemble", "full", "reinit", "window", "snyder-fishman", "direct"
    ] = "best-half"
    """`best-half`; `ensemble` for a few large elements; or for comparison `full`, `reinit`,
    `window`, `snyder-fishman` or `direct`. A `quadrant` layout with a given width defaults to
    `ensemble`."""
    particles: Annotated[Whole, Field(ge=16, le=65_536)] = 256
    """For `ensemble`: how many particles it moves."""
    seed: Annotated[Whole, Field(ge=0)] = 0
    """For `ensemble`: the same seed and events give the same estimates."""
    depth: Annotated[Whole, Field(ge=1, le=10)] = 3
    """The bank holds 2^depth hypotheses. The default bank holds one while the estimate is tight."""
    weights: Literal["exact", "published"] = "exact"
    """`exact`: each hypothesis weighs an event by its own prediction. `published`: all use the
    spot's shape at the overall mean."""
    fold_above: Annotated[NonNegative, Field(le=0.5)] = 0.001
    """The losing half is folded into the best half, not dropped, when it holds more than this
    share of the probability. 0.5 is the published rule."""
    gate: Annotated[NonNegative, Field(le=0.5)] = 0.001
    """An event with signal odds below this counts as background and does not enter the bank.
    0 is the published rule."""
    block: Annotated[Whole, Field(ge=1, le=4096)] | Literal["auto"] = 1
    """Events per update, for bright light. `"auto"` takes as many as cost under 1% in error."""
    weight_floor: Annotated[NonNegative, Field(le=0.1)] = 0.0
    """The least weight that a surviving hypothesis may have."""
    extra_diffusion: NonNegative = 0.0
    """Process noise added to the motion model's own, in the units of `motion.diffusion` (px/√s
    for `linear`)."""
    start: Position | None = None
    """Where the spot is at the first event. Left out: search for it."""
    start_sigma: NonNegative | None = None
    """The RMS error of `start` in pixels. Left out: the spot's width."""
    false_lock: Annotated[float, Field(ge=1e-30, le=1e-6)] = 1e-10
    """The false locks that a search may make per background event. Each search also has
    [a small allowance](methods.md#search-and-lock) of its own."""
    coast: Positive = 400.0
    """The signal events that may go missing before the lock is given up. It is up to ten times
    as many while the prediction is still tight and a dimmer spot cannot be ruled out."""
    rescue: bool = True
    """Check the bank against a grid filter when a dim, restless spot seems to falter. It costs
    time only on such spots."""
    bare: bool = False
    """Run the estimator alone: always `locked`, with no search, learning, hot pixels or edge
    correction. The spot, background, motion and start must then be given."""

    @property
    def has_fixed_blocks(self) -> bool:
        return self.block not in (1, "auto")


class Camera(Section):
    frame_time: Annotated[Positive, Field(ge=1e-9, le=1e6)] | None = None
    """For frames with no times: seconds from one to the next. Frame k is at (k + ½) of it."""
    offset: Number | None = None
    """For frames: the value of a pixel with no light. Left out: learnt."""
    gain: Positive | None = None
    """For frames: the value that one photon adds. Left out: learnt."""
    read_noise: NonNegative | None = None
    """For frames: the RMS noise of a pixel with no light, in the frame's own units. Left out:
    learnt."""
    saturation: Number | None = None
    """For frames: a pixel at this value says only "at least so much". Left out: learnt."""
    exposure: Annotated[NonNegative, Field(le=1e6)] | None = None
    """For frames: the seconds for which the shutter is open, with 0 for a flash. Left out:
    learnt."""


class Settings(Section):
    """Everything that a tracker and its controller need."""

    detector: Detector = Detector()
    spot: Spot = Spot()
    background: Background = Background()
    motion: Motion = Motion()
    tracker: Tracking = Tracking()
    control: Control = Control()
    input: Camera = Camera()
    beams: Tables = Field(default_factory=dict)
    mirrors: Tables = Field(default_factory=dict)
    """A [bench's](benches.md), by name. Each is laid over the tables above."""

    @model_validator(mode="after")
    def _check_the_bench(self) -> Self:
        for name in self.beams:
            self.of_beam(name)
        for name in self.mirrors:
            self.of_mirror(name)
        return self

    @property
    def is_bench(self) -> bool:
        return bool(self.beams or self.mirrors)

    @property
    def beam_names(self) -> list[str]:
        return list(self.beams or [ONLY])

    @property
    def mirror_names(self) -> list[str]:
        return list(self.mirrors or [ONLY])

    @property
    def tables(self) -> dict[str, Section]:
        """All but the bench's."""
        return {name: table for name, table in self if isinstance(table, Section)}

    def of_beam(self, name: str) -> Self:
        """What its tracker is given. Its target and any region are in `control` and `detector`."""
        return beam_settings(self, name) if self.beams else self

    def of_mirror(self, name: str) -> Drive:
        return mirror_settings(self.control, name, self.mirrors.get(name, {}))

    @model_validator(mode="after")
    def _check_against_detector(self) -> Self:
        self.detector.require_on("tracker.start", self.tracker.start)
        self.detector.require_on("control.target", self.control.target)
        seen, dims = self.motion.H, self.detector.dims
        if seen is not None and self.detector.height is not None and len(seen) != dims:
            raise ValueError(f"motion.H must have {dims} row(s), one for each detector axis")
        return self

    def with_values(self, changes: Mapping[str, Any]) -> Self:
        """A validated copy, by full names such as `mirrors.first.slew`. None leaves one out."""
        values = self._opened({name.partition(".")[0] for name in changes})
        for name, value in changes.items():
            (*tables, key), table = name.split("."), values
            for inner in tables:
                if not isinstance(table := table.setdefault(inner, {}), dict):
                    raise PhotonlockError(f"cannot set {name}: {inner} is not a table")
            if value is None:
                table.pop(key, None)
            else:
                table[key] = value
        return self.parse(values)

    def updated(self, **sections: Mapping[str, Any]) -> Self:
        """A validated copy with some keys changed: `updated(spot={"rate": 5})`."""
        values = self._opened(set(sections))
        for name, changes in sections.items():
            values[name] = {**values.get(name, {}), **changes}
        return self.parse(values)

    def _opened(self, names: set[str]) -> dict[str, Any]:
        """Those tables as dictionaries. The rest stay whole, so a long mask is not parsed again."""
        whole = {name: getattr(self, name) for name in self.model_fields_set - names}
        return whole | self.model_dump(exclude_unset=True, include=names)
