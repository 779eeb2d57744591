"""Does the spot answer the mirror as modelled?

The bank gradually absorbs any error in the modelled shift c. Call what it has not yet absorbed of
c itself the lead. If the real shift is G c, the innovations have the mean (G − 1) × lead: nothing
for a healthy mirror, −lead for a dead one, and −2 × lead along an inverted axis. The lead depends
only on earlier events, so a cumulative sum of likelihood ratios can test for a G that is too large.
"""

from typing import Any

from ..compiler.jit import inlined
from ..model.design import Design

TRACE_BINS = 2048
RESPONSE_FIELDS = [
    ("absorbed", "f8", 2),
    ("excess", "f8"),  # the evidence for a mirror that is far stronger than `usual_gain`
    ("usual_gain", "f8"),
    ("overshoots", "?"),
    ("stray", "f8", 2),  # the mean innovation of the last few photons
    ("mirrored_photons", "f8"),  # Σ p², which is what the photons are worth
    # For identifying the response: sums of innovation × leadᵀ, and of lead × leadᵀ.
    ("answer_photons", "f8"),
    ("answer_pull", "f8", (2, 2)),
    ("answer_lead", "f8", (2, 2)),
    # During a probe: sums over bins of time of photons, their places, and the shifts.
    ("trace_from", "i8"),
    ("trace_bin", "i8"),
    ("trace", "f8", (TRACE_BINS, 5)),
]

_EXCESS_TO_SUSPECT = 8.0
# More photons a second than this would take a host's jitter in timing for evidence.
_MOST_USEFUL_RATE = 4000.0
_PHOTONS_OF_STRAY = 8.0


@inlined
def check_response(
    design: Design,
    model: Any,
    memory: Any,
    watch: Any,
    event: Any,
    shift: tuple[float, float],
    sums: Any,
) -> None:
    """`sums` is what the bank's update returned."""
    signal = sums[0] / (1 + sums[0])
    pull = sums[1] / (1 + sums[0]), sums[2] / (1 + sums[0])
    # An event that may be background says less than its probability would suggest.
    worth = signal * signal
    place = worth * event.x + (1 - signal) * pull[0], worth * event.y + (1 - signal) * pull[1]
    check_response_of(design, model, memory, watch, shift, (worth, worth), pull, place)


@inlined
def check_response_of(
    design: Design,
    model: Any,
    memory: Any,
    watch: Any,
    shift: tuple[float, float],
    weights: tuple[float, float],
    pull: tuple[float, float],
    place: tuple[float, float],
) -> None:
    """For any number of events with the signal probabilities p, and `pull` = Σ p × innovation.

    `weights` are that of `place`, and Σ p². Over its weight, `place` is where the events put the
    spot. Σ p × position would not do: among background it leans towards the prediction.
    """
    (weight, worth), spot = weights, model.spot[0]
    pull_x, pull_y = pull[0], pull[1] * (design.dims - 1)
    lead_x, lead_y = (
        shift[0] - watch.absorbed[0],
        (shift[1] - watch.absorbed[1]) * (design.dims - 1),
    )
    variance = memory[design.survivors_at + (1 + design.states) * design.half]
    gain = min(worth * variance / spot, 0.8)
    watch.absorbed[0] += gain * lead_x
    watch.absorbed[1] += gain * lead_y
    watch.answer_photons += worth
    leads, pulls = (lead_x, lead_y), (pull_x, pull_y)
    for row in range(2):
        for column in range(2):
            watch.answer_pull[row, column] += pulls[row] * leads[column]
            watch.answer_lead[row, column] += worth * leads[row] * leads[column]
    watch.mirrored_photons += worth
    for axis in range(2):
        watch.stray[axis] += (pulls[axis] - worth * watch.stray[axis]) / (_PHOTONS_OF_STRAY + worth)
    if watch.trace_bin and 0 <= model.t - watch.trace_from < TRACE_BINS * watch.trace_bin:
        slot = (model.t - watch.trace_from) // watch.trace_bin
        for index, term in enumerate((weight, *place, weight * shift[0], weight * shift[1])):
            watch.trace[slot, index] += term
    beyond = pull_x * lead_x + pull_y * lead_y - watch.usual_gain * worth * (lead_x**2 + lead_y**2)
    excess = watch.excess + beyond / (spot + variance) * min(_MOST_USEFUL_RATE / watch.seen_rate, 1)
    watch.excess = excess if excess > 0 else 0.0
    watch.overshoots |= watch.excess > _EXCESS_TO_SUSPECT
