"""How does the spot answer the mirror?

The estimator gradually absorbs any error in the modelled shift c. Call what it has not yet absorbed
of c itself the excitation. If the real shift is G c, the innovations have the mean (G − 1) times
that: nothing for a healthy mirror. The excitation depends only on earlier events, so a CUSUM can
test for a G that is too large.
"""

from typing import Annotated

from ..arrays import Floats, Point
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..estimators.evidence import Evidence
from ..model.design import Design
from ..model.parameters import Model

TRACE_BINS = 2048

_EXCESS_TO_SUSPECT = 8.0
# More photons a second than this would take a host's jitter in timing for evidence.
_MOST_USEFUL_RATE = 4000.0
_PHOTONS_OF_STRAY = 8.0


class Response(Record):
    absorbed: Annotated[Floats, 2]
    excess: float
    """The CUSUM for a mirror that is far stronger than `usual_gain`."""
    usual_gain: float
    overshoots: bool
    stray: Annotated[Floats, 2]
    """The mean innovation of the last few photons."""
    photons: float
    """What they are worth, since the mirror first moved."""
    # For identifying G: sums of worth, and of innovation and excitation times excitationᵀ.
    answer_photons: float
    answer_pull: Annotated[Floats, (2, 2)]
    answer_power: Annotated[Floats, (2, 2)]
    # During a probe: sums of the sights and of the shifts, in bins of time.
    bins_from: int
    bin: int
    bins: Annotated[Floats, (TRACE_BINS, 5)]

    def expect_gain(self, gain: float) -> None:
        self.usual_gain = gain

    def forget_excess(self) -> None:
        self.overshoots, self.excess = False, 0.0

    def forget_answer(self) -> None:
        self.answer_photons = self.answer_pull[:] = self.answer_power[:] = 0

    def begin_trace(self, t: int, bin: int) -> None:
        self.bins[:], self.bins_from, self.bin = 0.0, t, bin

    def end_trace(self) -> None:
        self.bin = 0


@inlined
def check_response(
    design: Design,
    model: Model,
    response: Response,
    evidence: Evidence,
    variance: float,
    shift: Point,
) -> None:
    """`variance` is the estimate's."""
    worth, spot, planar = evidence.worth, model.spot[0], design.dims - 1
    pull = evidence.pull[0], evidence.pull[1] * planar
    excitation = shift[0] - response.absorbed[0], (shift[1] - response.absorbed[1]) * planar
    gain, beyond = min(worth * variance / spot, 0.8), 0.0
    for axis in range(2):
        response.absorbed[axis] += gain * excitation[axis]
        stray = pull[axis] - worth * response.stray[axis]
        response.stray[axis] += stray / (_PHOTONS_OF_STRAY + worth)
        beyond += (pull[axis] - response.usual_gain * worth * excitation[axis]) * excitation[axis]
        for other in range(2):
            response.answer_pull[axis, other] += pull[axis] * excitation[other]
            response.answer_power[axis, other] += worth * excitation[axis] * excitation[other]
    response.answer_photons += worth
    response.photons += worth
    _weigh_excess(model, response, beyond / (spot + variance))
    _trace(model, response, evidence.sight, shift)


@inlined
def check_frame_response(
    design: Design,
    model: Model,
    response: Response,
    seen: Point,
    miss: Point,
    worth: float,
    gain: float,
    shift: Point,
) -> None:
    """For a frame that was `seen` at a place less the `shift`, a `miss` from its prediction.

    The miss is as sure as `worth` photons would make it, and the estimate took up a `gain` of it.
    """
    photons, planar = model.seen_rate * model.frame_time, design.dims - 1
    excitation = shift[0] - response.absorbed[0], (shift[1] - response.absorbed[1]) * planar
    beyond = 0.0
    for axis in range(2):
        response.absorbed[axis] += gain * excitation[axis]
        stray = miss[axis] - response.stray[axis]
        response.stray[axis] += stray * photons / (_PHOTONS_OF_STRAY + photons)
        beyond += (miss[axis] - response.usual_gain * excitation[axis]) * excitation[axis]
        for other in range(2):
            response.answer_pull[axis, other] += worth * miss[axis] * excitation[other]
            response.answer_power[axis, other] += worth * excitation[axis] * excitation[other]
    response.answer_photons += worth
    response.photons += photons
    _weigh_excess(model, response, worth * beyond / model.spot[0])
    sight = photons, photons * (seen[0] + shift[0]), photons * (seen[1] + shift[1])
    _trace(model, response, sight, shift)


@inlined
def _weigh_excess(model: Model, response: Response, beyond: float) -> None:
    beyond *= min(_MOST_USEFUL_RATE / model.seen_rate, 1)
    response.excess = response.excess + beyond if response.excess + beyond > 0 else 0.0
    response.overshoots |= response.excess > _EXCESS_TO_SUSPECT


@inlined
def _trace(
    model: Model, response: Response, sight: tuple[float, float, float], shift: Point
) -> None:
    if response.bin and 0 <= model.t - response.bins_from < TRACE_BINS * response.bin:
        slot, weight = (model.t - response.bins_from) // response.bin, sight[0]
        for index, term in enumerate((*sight, weight * shift[0], weight * shift[1])):
            response.bins[slot, index] += term
