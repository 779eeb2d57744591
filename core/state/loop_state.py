"""Everything that the loop knows. The learner works on a copy."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Concatenate, NamedTuple, ParamSpec

import numpy as np

from ..arrays import Point, Singles
from ..estimators.bank import Bank
from ..evidence.readers import Readers
from ..evidence.window import PHOTONS_PER_WINDOW, WAYPOINT, WAYPOINTS, Waypoints
from ..model.given import with_given
from ..model.mask import Mask
from ..model.mixture import Mixture
from ..model.noise import NoiseMap
from ..model.scene import Scene
from ..plan import plan
from ..settings import Settings
from ..stream.history import History

SHORTEST_CALM = 2 * PHOTONS_PER_WINDOW
_UNKNOWN = Scene(1.0, 1.0, 4 * np.eye(2), 0.0, 0.0, (0.0, 0.0))

Arguments = ParamSpec("Arguments")
Change = tuple[Callable[..., None], tuple[Any, ...], dict[str, Any]]


class Setup(NamedTuple):
    """The settings, and what the files that they name say of the light."""

    settings: Settings
    picture: Mixture | None = None
    dark: Singles | None = None


@dataclass
class Notes:
    """What the learner remembers of a lock from one job to the next. Ages are in photons."""

    calm: float = SHORTEST_CALM
    """How long after a review an alarm may call for the next."""
    steady_since: float = 0.0
    wait_to_look: float = SHORTEST_CALM
    is_well_fitted: bool = False
    chooses_until: float = 0.0
    widest_blob: float = 0.0
    picture_photons: float = 0.0
    """Those that the picture in force was learnt from."""
    floor_per_photon: float = 0.0
    """The floor under the spot's first picture, which helps to fix the point that `x, y` means."""
    middle_variance: float = 0.0
    """That of this point within the picture, since both were fitted to so few photons."""
    speckle: float = 0.0
    """The variance that speckle adds to the position."""
    motion_since: int = 0
    """The track's first entry since the motion last changed."""
    is_loose: bool = False
    diffusion_error: float = 0.0
    """The standard error of ln(diffusion)."""
    has_checked_width: bool = False


class LoopState:
    """`shift(t)` gives the mirror's shift."""

    def __init__(self, setup: Setup, history: History, shift: Callable[[int], Point]) -> None:
        self.settings = settings = setup.settings
        self.given_picture, self.history, self.shift = setup.picture, history, shift
        watched = not settings.tracker.bare or settings.tracker.estimator == "ensemble"
        self.bank = Bank(settings, watched, plan(settings).fading)
        self.bank.scene = with_given(_UNKNOWN, settings)
        self.all_readers = Readers.zeros()
        self.readers = self.all_readers[0]
        self.waypoint_ring = np.zeros(WAYPOINTS, WAYPOINT)
        # For snapshots: NumPy copies records field by field, and takes long to make these views.
        records: Any = self.bank.models, self.all_readers, self.waypoint_ring
        views = (part.view(np.uint8).data for part in records)
        self.model_bytes, self.reader_bytes, self.waypoint_bytes = views
        self.mask, self.noise = Mask(settings.detector), NoiseMap(settings.detector.size)
        if setup.dark is not None:
            self.noise.use_dark(setup.dark)
            self.readers.background.is_mapped = True
            history.set_aside(np.zeros(0, bool))
        # There is nowhere to search on a quadrant cell.
        is_tiny = max(settings.detector.size) <= 3
        self.start = settings.tracker.start or (settings.detector.middle if is_tiny else None)
        self.notes, self.warnings = Notes(), dict[str, str]()
        self.proposed: list[Change] | None = None
        """In the learner's copy: the changes that the present job has made."""

    @property
    def age(self) -> float:
        """The lock's, in photons."""
        return float(self.readers.window.age)

    @property
    def pulse_rate(self) -> float | None:
        """Frames hold no photon's own time, so they show no pulses."""
        return None if self.bank.model.frame_time else self.settings.spot.pulse_rate

    @property
    def seen_scene(self) -> Scene:
        return replace(self.bank.scene, signal_rate=float(self.bank.model.seen_rate))

    @property
    def width(self) -> float:
        return self.bank.scene.width(self.mask.dims)

    @property
    def place(self) -> Point:
        """The spot's, on the detector."""
        (x, y), (shift_x, shift_y) = self.bank.leading_position, self.shift(int(self.bank.model.t))
        return x + shift_x, y + shift_y

    @property
    def background_rate(self) -> float:
        return self.readers.background.measured(int(self.readers.lock.since))

    def waypoints(self) -> Waypoints:
        """Where the spot was at the end of each recent window, the oldest first."""
        windows = int(self.readers.window.closed)
        return self.waypoint_ring.take(np.arange(max(windows - WAYPOINTS, 0), windows) % WAYPOINTS)

    def newest(self, otherwise: int) -> int:
        """The time of the last event in the history."""
        times = self.history.whole(1).events["t"]
        return int(times[0]) if len(times) else otherwise


def change(
    make: Callable[Concatenate[LoopState, Arguments], None],
) -> Callable[Concatenate[LoopState, Arguments], None]:
    """Marks one of the changes that a job may propose.

    It is made at once in the learner's copy, and again in the loop's own state when the proposal is
    taken. The loop has moved on by then, so its arguments must be what does not go stale. It must
    be quick too: whatever takes long is worked out by the job, and passed in.
    """

    @functools.wraps(make)
    def propose(state: LoopState, *arguments: Arguments.args, **named: Arguments.kwargs) -> None:
        proposed, state.proposed = state.proposed, None
        make(state, *arguments, **named)
        state.proposed = None if proposed is None else [*proposed, (propose, arguments, named)]

    return propose
