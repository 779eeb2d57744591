"""The changes to the spot's motion, and to when it is next fitted."""

from ..arrays import Floats
from ..estimators.bank import Tuning
from .loop_state import LoopState, change


@change
def move_as(state: LoopState, tuning: Tuning) -> None:
    state.bank.tune(tuning)


@change
def schedule_fit(state: LoopState, due: float, alarms_from: Floats | float) -> None:
    """Both are counts of the track's entries."""
    state.readers.whiteness.due, state.readers.whiteness.alarms_from[:] = due, alarms_from
