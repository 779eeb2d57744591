"""All the readers' records, and the order in which they read each piece of evidence.

This file is the only one that hands one reader's record to another.
"""

import math

from ..arrays import Floats, Point
from ..compiler.hints import rarely
from ..compiler.jit import inlined
from ..compiler.records import Record
from ..estimators.edges import WHOLLY_VISIBLE, Edges, look_ahead_for_edges
from ..estimators.evidence import Evidence
from ..estimators.gate_box import draw_box, leading_position, leading_variance
from ..estimators.steps import loosen
from ..model.design import Design
from ..model.modes import follow_frequencies
from ..model.parameters import Model, derive
from .background import Background, background_rate, forget_background
from .fading import Fading
from .lock import Lock, notice_gap, put_off_the_look, shortest_silence, weigh_evidence, weigh_light
from .others import Others
from .pace import Pace, wants_choosing
from .pulses import Pulses
from .rates import (
    RATE_MEMORY,
    Rates,
    Review,
    follow_signal,
    follow_surround,
    local_density,
    surround_area,
    wants_look,
    wants_review,
)
from .response import Response, check_response
from .shot import Shot
from .track import Track, add_to_entry, close_entry, mark_leap, set_stride
from .whiteness import Whiteness, add_echo, weigh_echoes, weigh_power
from .window import (
    PHOTONS_PER_WINDOW,
    WAYPOINTS,
    Sums,
    Waypoints,
    add_scores,
    add_to_window,
    begin_window,
    squared_jump,
)

FILLED_WINDOW, SKIPPED_WINDOW, CALLED = 1, 2, 4

# A rate learnt from so dark a window would sink, and so hide the darkness.
_CUSUM_TO_HOLD_A_WINDOW = 4.0
# Whatever has changed the background may well have hidden the spot.
_CUSUM_AFTER_A_LEAP = 7.0
_WINDOWS_PER_REFRESH = 4
_PHOTONS_TO_TRUST_WHOLE_PIXELS = _PHOTONS_BETWEEN_JUMPS = 1000


class Readers(Record):
    lock: Lock
    window: Sums
    background: Background
    rates: Rates
    review: Review
    fading: Fading
    edges: Edges
    """The estimator's own. It is here because a window that ends or is skipped affects it."""
    whiteness: Whiteness
    journalled: int
    pace: Pace
    pulses: Pulses
    others: Others
    shot: Shot
    response: Response
    track: Track

    def begin_lock(self, model: Model, t: int, shift: Point) -> None:
        self.lock.begin(t)
        self.pace.is_open, self.pace.count = False, 0
        self.edges.begin(t)
        self.fading.begin(t)
        self.window.begin(t)
        self.response.absorbed[:], self.review.is_wanted = shift, False
        self.review.wants_look = False
        model.visible = model.brightness = 1.0
        model.hidden_pull[:] = self.window.jumped_at = 0.0

    def excuse(self, gap: int) -> None:
        """Events were lost for `gap` nanoseconds, so their absence is evidence of nothing."""
        self.lock.since += gap
        self.lock.lit += gap
        self.edges.shaded_until += gap
        self.window.began += gap
        self.background.since += gap
        self.others.began += gap


@inlined
def read(
    design: Design,
    model: Model,
    memory: Floats,
    readers: Readers,
    evidence: Evidence,
    shift: Point,
    is_steered: bool,
) -> int:
    """Returns what has come of it, as bits. A filled window must be closed or begun again."""
    lock, window, track = readers.lock, readers.window, readers.track
    if rarely(is_steered):
        variance = leading_variance(design, memory)
        check_response(design, model, readers.response, evidence, variance, shift)
    gap, exposure, is_calm, is_lit = weigh_evidence(design, model, lock, evidence)
    if rarely(not is_lit):
        _skip_window(readers, evidence.t)
        return SKIPPED_WINDOW | CALLED * lock.calling
    add_to_window(window, evidence, exposure)
    if add_to_entry(track, evidence):
        add_scores(window.scores, track.open)
        add_echo(readers.whiteness, track.open, track.stride > 1)
        close_entry(track, model.t, evidence.prior)
    outcome = 0 if is_calm else CALLED * lock.calling
    if rarely(window.photons >= PHOTONS_PER_WINDOW) and lock.cusum < _CUSUM_TO_HOLD_A_WINDOW:
        notice_gap(lock, gap)
        outcome |= FILLED_WINDOW
    return outcome


@inlined
def close_window(
    design: Design,
    model: Model,
    memory: Floats,
    readers: Readers,
    waypoints: Waypoints,
    detector: Floats,
    shift: Point,
    is_steered: bool,
) -> None:
    """Learn from the window, and call the supervisor if a refit is due."""
    window, review = readers.window, readers.review
    x, y = leading_position(design, memory)
    jump = count_window(design, model, memory, readers)
    area = surround_area(design, model, window.surround_reach, detector, shift)
    is_due = readers.rates.has_leapt or window.closed % _WINDOWS_PER_REFRESH == 0
    has_leapt = follow_surround(model, readers.rates, window, area, shortest_silence(readers.lock))
    # Weighed against the old level, much of the window's light may have been background.
    if has_leapt:
        readers.lock.cusum = max(readers.lock.cusum, _CUSUM_AFTER_A_LEAP)
    else:
        follow_signal(model, readers.rates, window)
    # Once the rates rest on many windows, one more hardly moves them.
    if jump or has_leapt or window.age < 2 * RATE_MEMORY or is_due:
        _refresh_model(design, model, readers, detector)
    draw_box(design, model, memory)
    waypoint = waypoints[window.closed % WAYPOINTS]
    waypoint.t, waypoint.x, waypoint.y, waypoint.age = model.t, x, y, window.age
    window.closed += 1
    review.is_wanted = wants_review(design, model, readers.rates, review, window.age)
    review.wants_look = wants_look(readers.rates, review, window.age)
    readers.lock.calling |= review.is_wanted | review.wants_look
    begin_window(window, model.t)
    put_off_the_look(model, readers.lock, readers.lock.since)
    look_ahead_for_edges(design, model, memory, readers.edges, is_steered)


@inlined
def count_window(design: Design, model: Model, memory: Floats, readers: Readers) -> float:
    """What a spot and a field both learn from one. Returns the size² of any jump in it."""
    window = readers.window
    window.age += window.photons
    readers.background.offset -= window.photons
    jump = squared_jump(window, design.dims) if model.visible > WHOLLY_VISIBLE else 0.0
    if jump:
        loosen(design, memory, jump)
        # Jumps that keep coming are a motion that has yet to be learnt.
        _leave_the_old_place(model, readers, window.age > window.jumped_at + _PHOTONS_BETWEEN_JUMPS)
        window.jumped_at = window.age
    watch_motion(design, model, memory, readers)
    readers.lock.calling |= 0 < readers.review.field_due <= window.age
    return jump


@inlined
def resume_after_knock(model: Model, readers: Readers, t: int) -> None:
    readers.lock.since, readers.review.knocked_at = t, readers.window.age
    readers.edges.clear_reach, readers.edges.next_look = 0.0, t
    weigh_light(readers.lock, t, 0.0)
    _skip_window(readers, t)
    _leave_the_old_place(model, readers, True)


@inlined
def watch_motion(design: Design, model: Model, memory: Floats, readers: Readers) -> None:
    """Call at the end of a window."""
    window, whiteness, count = readers.window, readers.whiteness, readers.track.count
    if model.modes.count:
        follow_frequencies(model.modes)
        weigh_power(whiteness, model.modes, (model.t - window.began) * 1e-9, count)
    gain = window.scores.information * leading_variance(design, memory) / model.spot[0]
    set_stride(readers.track, window.photons, window.age)
    weigh_echoes(whiteness, window.scores, design.dims, gain, count)
    readers.lock.calling |= whiteness.is_wanted | wants_choosing(
        readers.pace, window.age, model.seen_rate
    )


@inlined
def _leave_the_old_place(model: Model, readers: Readers, is_leap: bool) -> None:
    if is_leap:
        mark_leap(readers.track)
    if model.learns_relaxation:
        model.relaxation = 0.0  # it would pull the estimate back


@inlined
def _skip_window(readers: Readers, t: int) -> None:
    """A fade or a knock says nothing about the spot's usual brightness."""
    readers.background.offset -= readers.window.photons
    readers.edges.shaded_until = t
    begin_window(readers.window, t)


@inlined
def _refresh_model(design: Design, model: Model, readers: Readers, detector: Floats) -> None:
    background, window = readers.background, readers.window
    overall = background_rate(background, window.photons, model.t)
    overall /= (detector[2] + 0.5) * (detector[3] + 0.5)
    if math.isnan(background.known) and overall > 0:
        model.background_density = local_density(readers.rates, overall * model.duty)
    forget_background(background, model.t)
    if math.isnan(readers.rates.given_rate):
        model.signal_rate = model.seen_rate
    model.may_be_continuous &= window.age < _PHOTONS_TO_TRUST_WHOLE_PIXELS
    derive(design, model)
