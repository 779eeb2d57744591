"""Bringing back a bank that may have slipped off a dim, restless spot.

When the spot's peak is little above the background and the error is near its width, a run of bad
luck can leave the bank a few widths away. Its Gaussians have no tails there, so the spot's photons
cannot pull it back. Once the light seems to falter, an odds map goes over the recent events, and
steers the bank until it is plainly on the spot again.
"""

import math
from typing import Annotated, Any, cast

import numpy as np

from ..arrays import Flags, Floats, Point
from ..compiler.jit import bound, inlined, kernel
from ..compiler.records import Record, Records
from ..estimators.bank import Bank
from ..estimators.filtering import restart
from ..estimators.gate_box import leading_position
from ..events import SECOND
from ..evidence.lock import CUSUM_TO_COAST
from ..evidence.readers import Readers
from ..evidence.window import WAYPOINTS, Waypoints
from ..model.design import Design
from ..model.mask import Mask, Pixels
from ..model.parameters import Model
from ..model.scene import PIXEL_VARIANCE, photon_variance
from ..plan import plan
from ..settings import Settings
from ..stream.history import History, Ring, first_after
from .local_map import SIDE, LocalMap, begin_map, lay_out, read_map, take_in
from .neighbours import may_be_a_neighbour

# Far short of a coast, since a slip is easiest to mend while it is fresh.
_CUSUM_TO_BEGIN, _CUSUM_TO_END = 1.0, 0.3
# The map starts this long before the light faltered, and gives up on a backlog of the last.
_PHOTONS_BEFORE, _PHOTONS_PER_STEP, _MOST_PHOTONS_AT_ONCE = 40, 8, 400
# Above this peak, a few photons are enough to pull the bank back by themselves.
_BRIGHTEST_PEAK = 12.0
# As `Scene.looseness`. From safe to risky, an ever lower CUSUM begins a rescue.
_SAFE, _RISKY, _MOST_LOOSE = 0.26, 0.36, 0.55
# A spot is found when it happens to be bright and still, so a young lock flatters it.
_MOTION_MARGIN, _YOUNG_PHOTONS = 2.0, 400
# The background can hardly refute a spot that might be anywhere, but that is no lock.
_VAGUE_WIDTHS, _CUSUM_OF_A_VAGUE_STEP = 1.7, 0.5

_photon_variance = inlined(photon_variance)


class RescueState(Record):
    diffusion_error: float
    is_running: bool
    t: int
    seen: int
    """The map has taken in the events up to that time, and before this number."""
    waypoints: int
    origin: Annotated[Floats, 2]
    light: Annotated[Floats, 3]
    """These three are for `may_be_a_neighbour`, as they were when the rescue began."""
    moments: Annotated[Floats, 6]
    grid: LocalMap


# With the map's live pixels, and a copy of the waypoints, which the loop goes on overwriting.
Workspace = tuple[Records[RescueState], Flags, Waypoints]


class Rescue:
    """`waypoints` is the ring that the loop writes. `diffusion_error` is that of its logarithm."""

    def __init__(
        self,
        settings: Settings,
        bank: Bank,
        readers: Readers,
        history: History,
        mask: Mask,
        waypoints: Waypoints,
    ) -> None:
        self._is_possible = plan(settings).rescue
        states, all_readers = RescueState.zeros(), cast(Any, readers).base
        self._history, self._mask, self._state = history, mask, states[0]
        self._watched = states, bank.models, all_readers
        own = states, np.zeros((SIDE, SIDE), bool), waypoints.copy()
        self._parts = bank.design, bank.models, bank.memory, all_readers, waypoints, own
        self._step = bound(rescue, *self._parts)
        readers.lock.cusum_to_rescue = CUSUM_TO_COAST

    def compile(self) -> None:
        if self._is_possible:
            step = *self._parts, self._mask.pixels, self._history.ring(), (0.0, 0.0)
            for function, arguments in cast(Any, [(rescue, step), (_stand_by, self._watched)]):
                function.compile(tuple(map(function.typeof_pyval, arguments)))

    def stand_by(self, diffusion_error: float) -> None:
        """End any rescue, and set the CUSUM that begins the next."""
        self._state.is_running = False
        self.reconsider(diffusion_error)

    def reconsider(self, diffusion_error: float) -> None:
        """Call when the scene has changed."""
        self._state.diffusion_error = diffusion_error
        if self._is_possible and not self._state.is_running:
            _stand_by(*self._watched)

    def step(self, shift: Point) -> None:
        """Call when the loop stops with `lock.wants_rescue` set. `shift` is the mirror's."""
        self._step(self._mask.pixels, self._history.ring(), shift)


@kernel
def rescue(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    waypoints: Waypoints,
    workspace: Workspace,
    pixels: Pixels,
    ring: Ring,
    shift: Point,
) -> None:
    """Begin a rescue if none is running, steer the bank once, and end it if that was enough."""
    (states, live, trail), (bits, edges), readers = workspace, pixels, all_readers[0]
    state, model, lock = states[0], models[0], readers.lock
    lock.wants_rescue, lock.cusum_to_rescue = False, -math.inf
    if not state.is_running:
        _look_back(state, model, readers, waypoints, trail)
        state.origin[0], state.origin[1] = leading_position(design, memory)
        state.is_running, state.seen = True, first_after(ring, state.t)
        begin_map(state.grid, live, model, _feared(state, model, readers)[0], edges, shift)
    steers, moments = model.t - state.t < _time_for(model, _MOST_PHOTONS_AT_ONCE), state.moments
    if steers:
        take_in(state.grid, live, ring, bits, state.seen)
        state.seen, state.t, origin = ring.stop, model.t, (state.origin[0], state.origin[1])
        steers, rival = read_map(state.grid, origin, moments)
        trail = trail[: state.waypoints]
        steers = steers and not may_be_a_neighbour(ring, bits, state.light, trail, origin, rival)
    if steers:
        model.modes.amplitude.fill(0.0)
        restart(design, models, memory, model.t, moments[:])
        if moments[3] + moments[5] > 2 * (_VAGUE_WIDTHS * state.light[2]) ** 2:
            lock.cusum += _CUSUM_OF_A_VAGUE_STEP
    if not steers or lock.cusum <= _CUSUM_TO_END:
        _stand_by(states, models, all_readers)
    wait = _PHOTONS_PER_STEP if steers else _PHOTONS_BEFORE
    lock.rescue_after = lock.since + _time_for(model, wait)


@inlined
def _look_back(
    state: RescueState, model: Model, readers: Readers, waypoints: Waypoints, trail: Waypoints
) -> None:
    """Keep the waypoints from before the light faltered, and centre the map on the last."""
    began, closed = readers.lock.lit - _time_for(model, _PHOTONS_BEFORE), readers.window.closed
    oldest, state.waypoints = max(closed - WAYPOINTS, 0), 1
    for index in range(closed - oldest):
        trail[index] = waypoints[(oldest + index) % WAYPOINTS]
        state.waypoints += index > 0 and trail[index].t <= began
    last, spot, light = trail[state.waypoints - 1], model.optical_spot, state.light
    state.t, light[0], light[1] = last.t, model.signal_rate, model.background_density
    light[2] = math.sqrt(max(spot[0], spot[2]) + PIXEL_VARIANCE)
    lay_out(state.grid, model, (last.x, last.y))


@kernel
def _stand_by(
    states: Records[RescueState], models: Records[Model], all_readers: Records[Readers]
) -> None:
    state, model, readers = states[0], models[0], all_readers[0]
    risk = min(max((_feared(state, model, readers)[1] - _SAFE) / (_RISKY - _SAFE), 0.0), 1.0)
    risk *= model.peak_odds < _BRIGHTEST_PEAK and not (model.modes.count or model.picture.count)
    readers.lock.cusum_to_rescue = CUSUM_TO_COAST + risk * (_CUSUM_TO_BEGIN - CUSUM_TO_COAST)
    state.is_running = False


@inlined
def _feared(state: RescueState, model: Model, readers: Readers) -> tuple[float, float]:
    """The diffusivity and `Scene.looseness` of a motion as lively as it may really be."""
    spot, diffusion = model.optical_spot, math.sqrt(model.diffusivity) + 1e-30
    variance = math.sqrt((spot[0] + PIXEL_VARIANCE) * (spot[2] + PIXEL_VARIANCE) - spot[1] ** 2)
    contrast = model.signal_rate / (2 * math.pi * variance) / max(model.background_density, 1e-300)
    looseness = diffusion * math.sqrt(_photon_variance(variance, contrast) / model.signal_rate)
    # A fit never pins down a slight motion, but an old lock has seen that it is slight.
    youth = math.sqrt(_YOUNG_PHOTONS / max(readers.window.age, _YOUNG_PHOTONS))
    margin = math.exp(_MOTION_MARGIN * min(state.diffusion_error, youth) ** 2)
    margin = max(min(margin, _MOST_LOOSE * variance / looseness), 1.0)
    return (margin * diffusion) ** 2, margin * looseness / variance


@inlined
def _time_for(model: Model, photons: float) -> int:
    return int(min(photons * SECOND / model.seen_rate, 1e18))
