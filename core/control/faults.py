"""What a probe shows about the mirror, in words for the user and as a label for the metrics."""

from typing import NamedTuple

from .trace import Answer, Trace

REASONS = ("no_response", "too_strong", "too_late", "ringing")

# The gains that a loop can work with. On a quick beam or with long batches it needs less.
_WEAKEST, _STRONG, _STRONGEST = 0.45, 1.5, 2.25
# Standard errors by which an answer must be outside or inside those bounds.
_GUILTY, _INNOCENT = 3.5, 1.5
_STEPS_TO_BLAME, _STEPS_TO_NAME = 6, 12


class Fault(NamedTuple):
    reason: str
    message: str
    gain: float = 1.0
    """How far the mirror really moves the spot, over how far it is modelled to."""


class Verdict(NamedTuple):
    prompt: Answer
    fault: Fault | None = None
    is_sound: bool = False
    """If so, the probe may end."""
    is_plainly_sound: bool = False
    blames_the_beam: bool = False

    @property
    def is_blind(self) -> bool:
        """Whether it rests on too few steps to say anything, as when the spot was lost."""
        return self.prompt.steps < _STEPS_TO_BLAME and not self.is_plainly_sound


def judge(
    trace: Trace, visible: float, was_shaking: bool, has_shaken: bool, ran_away: bool
) -> Verdict:
    """A job for the learner. The loop `was_shaking` just now, and `has_shaken` before that."""
    prompt = trace.prompt
    if fault := _plain_fault(trace, visible):
        return Verdict(prompt, fault)
    if not (trace.is_over or _seems_sound(trace, visible, was_shaking or ran_away)):
        return Verdict(prompt)
    # If no cause is found, it is the beam that shakes, in bursts too short to be listened to.
    needs_cause = was_shaking and (has_shaken or _is_strong(prompt))
    fault = _cause_of_shaking(trace) if needs_cause else None
    return Verdict(prompt, fault, True, _is_plainly_sound(prompt, visible), needs_cause)


def _plain_fault(trace: Trace, visible: float) -> Fault | None:
    """One that no loop can work with. `visible` is the share of the spot on the detector."""
    prompt, clearest, weakest = trace.prompt, trace.clearest, _weakest(visible)
    margin = (_INNOCENT if trace.is_over else _GUILTY) * prompt.error
    if prompt.steps >= _STEPS_TO_BLAME and prompt.along - margin > _STRONGEST:
        return _too_strong(prompt.along)
    if clearest.steps < _STEPS_TO_BLAME:
        return None
    # An answer that is whole steps late can match the later steps by chance.
    if prompt.along > weakest and not _is_whole_steps_late(trace):
        return None
    # Until there are many steps, chance can make an inverted answer look like a late one.
    if clearest.along > weakest and clearest.steps < _STEPS_TO_NAME and not trace.is_over:
        return None
    if _is_late(trace):
        return _too_late(clearest.late)
    return _unanswered(prompt) if prompt.along + margin < weakest else None


def _seems_sound(trace: Trace, visible: float, was_restless: bool) -> bool:
    """Whether the probe may end. After unrest, it must first learn enough to name a cause."""
    clearest = trace.clearest
    if was_restless and (clearest.steps < _STEPS_TO_BLAME or clearest.late > trace.dwell):
        return False
    if trace.prompt.steps >= _STEPS_TO_NAME:
        return _margin(trace.prompt, visible) > 0
    return _is_plainly_sound(trace.prompt, visible) and not was_restless


def _is_plainly_sound(answer: Answer, visible: float) -> bool:
    return _margin(answer, visible) > _INNOCENT * answer.error


def _is_strong(answer: Answer) -> bool:
    return answer.along - _INNOCENT * answer.error > _STRONG


def _cause_of_shaking(trace: Trace) -> Fault | None:
    """A fault that a calm loop could live with."""
    prompt = trace.prompt
    late, hertz = trace.dynamics() if prompt.steps else (0.0, None)
    if hertz is None and prompt.along < _WEAKEST:
        return _too_late(trace.clearest.late) if _is_late(trace) else _unanswered(prompt)
    if hertz is None and prompt.along > _STRONG:
        return _too_strong(prompt.along)
    if late:
        return _too_late(late)
    if hertz is None:
        return None
    return Fault(
        "ringing",
        f"the mirror seems to be ringing at about {hertz:.0f} Hz, and the loop shakes the spot. "
        "Run calibrate, which measures control.resonance",
    )


def _margin(answer: Answer, visible: float) -> float:
    return min(answer.along - _weakest(visible), _STRONGEST - answer.gain)


def _weakest(visible: float) -> float:
    """A spot that is partly off the detector seems to move less than it does."""
    return _WEAKEST * visible**2


def _is_late(trace: Trace) -> bool:
    return trace.clearest.clarity > max(_GUILTY, abs(trace.prompt.clarity)) + 1


def _is_whole_steps_late(trace: Trace) -> bool:
    return trace.clearest.late > trace.dwell and _is_late(trace)


def _unanswered(answer: Answer) -> Fault:
    if answer.gain < _WEAKEST:
        cause = "the mirror seems dead, or far weaker than control.matrix says"
    elif -answer.along > abs(answer.across):
        cause = "it moves the opposite way, so an axis seems inverted, or the two swapped"
    else:
        cause = "it moves sideways, so the axes seem swapped or turned, or one inverted"
    gain = answer.along if answer.gain > _WEAKEST else 0.0
    what = "the spot does not answer the mirror as modelled"
    return Fault("no_response", f"{what}: {cause}. Check the wiring, and run calibrate", gain)


def _too_strong(gain: float) -> Fault:
    return Fault(
        "too_strong",
        f"the mirror is too strong: it moves the spot about {gain:.2g} times as far as "
        "control.matrix says. Run calibrate",
        gain,
    )


def _too_late(seconds: float) -> Fault:
    return Fault(
        "too_late",
        f"the mirror is too late: the spot answers about {seconds * 1e3:.0f} ms after "
        "control.delay says that it should. Run calibrate",
    )
