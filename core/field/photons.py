"""The loop that weighs each event against every source of a field that it may belong to.

With S the spread of an innovation, an event has the likelihood L = 1 + Σ oddsₖ N(eₖ; S). As for a
picture, one hypothesis is kept, and is closed by the exact moments that ∇ln L and ∇∇ᵀ ln L give.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Point
from ..compiler.exp import gaussian_falloff
from ..compiler.hints import rarely
from ..compiler.jit import inlined, kernel, outlined
from ..compiler.lanes import Lanes
from ..compiler.records import Records
from ..compiler.tracing import Fields, Memory, traced
from ..estimates import Output
from ..estimators.evidence import Evidence, correct_modes
from ..estimators.gate_box import leading_position
from ..evidence.background import background_rate, forget_background
from ..evidence.journal import Journal, log_update
from ..evidence.lock import calls_for_a_look, put_off_the_look
from ..evidence.rates import follow_signal
from ..evidence.readers import FILLED_WINDOW, Readers, count_window, read
from ..evidence.window import begin_window
from ..loops.other_light import Batch
from ..loops.rows import next_due, wants_each_event, write_due, write_each
from ..model.design import Design
from ..model.gaussian import Hypotheses, Table, array, store_everywhere
from ..model.mask import Pixels, is_live_at, is_masked
from ..model.noise import noise_at
from ..model.parameters import Model
from ..model.propagation import Step, propagator, step_over
from ..model.turn import angle_variance, arm_of, set_angle
from .catalogue import GATE, MOST_NEAR, SLACK, Catalogue, Field, Source, cell_at, follow_light
from .census import take_census
from .keeping import count_the_light, learn_the_width, note_pose, point_the_index, set_turning
from .turning import close_entry

# A source's photons beyond twice its rate, past which they are a satellite's or a hot pixel's.
# They are counted up to the second, so that the source is left out until that has gone.
_LARGEST_BURST, _LONGEST_BURST = 5.0, 32.0


@kernel
def advance(
    design: Design,
    models: Records[Model],
    memory: Floats,
    all_readers: Records[Readers],
    fields: Records[Field],
    sources: Records[Source],
    starts: NDArray[np.int32],
    members: NDArray[np.int16],
    journal: Journal | None,
    pixels: Pixels,
    batch: Batch,
    output: Output,
) -> int:
    """Like `events.advance`."""
    model, readers, field = models[0], all_readers[0], fields[0]
    (events, shifts, other_light), lock, background = batch, readers.lock, readers.background
    catalogue, is_steered = Catalogue(fields, sources, starts, members), len(shifts) > 0
    taken, after_each, due, shift = 0, wants_each_event(output), next_due(output), (0.0, 0.0)
    while taken < len(events) and not lock.calling:
        event = events[np.uint64(taken)]
        if rarely(event.t > due):
            if not write_due(design, model, memory, readers, output, event.t - 1):
                break
            due = next_due(output)
        if rarely(event.t > lock.poll_at) and calls_for_a_look(model, lock, event.t):
            break
        if is_steered:
            shift = shifts[np.uint64(taken), 0], shifts[np.uint64(taken), 1]
        taken += 1
        if len(pixels[0]) and is_masked(pixels[0], event):
            background.masked += 1
            continue
        background.counted += 1
        cell = np.uint64(cell_at(field, event.x - shift[0], event.y - shift[1]))
        nearby = members[starts[cell] : starts[cell + np.uint64(1)]]
        if len(nearby):
            noise = noise_at(other_light[0], event) if background.is_mapped else 0.0
            seen = event.t, (event.x - shift[0], event.y - shift[1]), shift, noise
            evidence = _take_in(design, model, memory, readers, catalogue, nearby, pixels, seen)
            if evidence.photons:
                outcome = read(design, model, memory, readers, evidence, shift, is_steered)
                if journal is not None:
                    entry = journal[readers.journalled]
                    log_update(design, model, memory, entry, event.t, seen[1], False)
                    readers.journalled += 1
                if rarely(outcome & FILLED_WINDOW != 0):
                    _close_window(design, model, memory, readers, catalogue, pixels[1][0])
        if after_each and not write_each(design, model, memory, readers, output, event.t):
            break
    return taken


@inlined
def _take_in(
    design: Design,
    model: Model,
    memory: Floats,
    readers: Readers,
    catalogue: Catalogue,
    nearby: NDArray[np.int16],
    pixels: Pixels,
    seen: tuple[int, Point, Point, float],
) -> Evidence:
    """`seen` is the time, the place less the mirror's shift, that shift, and the mapped noise."""
    field, sources, turn = catalogue.fields[0], catalogue.sources, model.turn
    t, place, shift, noise = seen
    step = step_over(design, model, memory, t - model.t)
    x, y, xx, xy, yy = _prior(design, model, memory, step)
    arm_x, arm_y = place[0] - x - turn.anchor[0], place[1] - y - turn.anchor[1]
    loose = angle_variance(turn, t)
    xx, yy = xx + model.spot[0] + loose * arm_y**2, yy + model.spot[2] + loose * arm_x**2
    xy += model.spot[1] - loose * arm_x * arm_y
    scale = 1 / (xx * yy - xy * xy)
    a, b, c = yy * scale, -xy * scale, xx * scale
    peak = field.brightness * math.sqrt(scale) * (1 / math.tau)
    near, count, total, held = field.near, 0, 1.0, 0.0
    for number in nearby:
        source = sources[np.uint64(number)]
        across, down = arm_of(turn, source.x, source.y)
        ex, ey = arm_x - across, arm_y - down
        distance = ex * (a * ex + 2 * b * ey) + c * ey * ey
        if distance < GATE and count < MOST_NEAR:
            contrast = source.light / (source.floor * model.background_density + noise)
            odds = _falloff(distance, peak * contrast)[0]
            near[count, 0], near[count, 1], near[count, 2], near[count, 3] = number, odds, ex, ey
            near[count, 4], count, total = distance, count + 1, total + odds
    photons = used = pull_x = pull_y = mxx = mxy = myy = 0.0
    for index in range(count):
        source, ex, ey = sources[np.uint64(near[index, 0])], near[index, 2], near[index, 3]
        p = near[index, 1] / total
        is_usual = _is_usual(source, field, t, p, near[index, 4])
        source.photons += p
        if is_usual and not source.is_loose:
            photons, held = photons + p, held + near[index, 1]
        # An edge or a mask that hides one side of a source would pull it to the other.
        if is_usual and is_live_at(
            pixels, place[0] + shift[0] - 2 * ex, place[1] + shift[1] - 2 * ey
        ):
            source.score_x += p * (a * ex + b * ey)
            source.score_y += p * (b * ex + c * ey)
            source.information += p * p * (a + c) * 0.5
            p *= source.trust
            used, pull_x, pull_y = used + p, pull_x + p * ex, pull_y + p * ey
            mxx, mxy, myy = mxx + p * ex * ex, mxy + p * ex * ey, myy + p * ey * ey
    slope = a * pull_x + b * pull_y, b * pull_x + c * pull_y
    spread = a * mxx + 2 * b * mxy + c * myy + 2 * (photons - used)
    if photons:
        mxx, mxy, myy = mxx - used * xx, mxy - used * xy, myy - used * yy
        # Among background, these sums show only about half of an error in the width.
        field.widening[0] += 2 * mxx
        field.widening[1] += 2 * mxy
        field.widening[2] += 2 * myy
        field.photons += photons
        curvature = (
            a * (a * mxx + 2 * b * mxy) + b * b * myy - slope[0] * slope[0],
            a * (b * mxx + c * mxy) + b * (b * mxy + c * myy) - slope[0] * slope[1],
            b * b * mxx + c * (2 * b * mxy + c * myy) - slope[1] * slope[1],
        )
        _close(design, model, memory, step, slope, curvature)
        model.t = t
        correct_modes(model, (pull_x, pull_y), 1.0)
        _turn(model, field, loose, (-arm_y, arm_x), slope, curvature)
        if rarely(
            abs(x - field.indexed_at[0]) + abs(y - field.indexed_at[1]) > SLACK * field.width
        ):
            point_the_index(field, turn, x, y)
    worth = used * used
    return Evidence(
        t,
        photons,
        worth,
        (pull_x, pull_y),
        pull_x * pull_x + pull_y * pull_y,
        spread,
        (x, y),
        (pull_x, pull_y),
        (pull_x * slope[0] + pull_y * slope[1]) * 0.5,
        held / max(total - held, 1.0),
        0.0,
        (worth, worth * (x + shift[0]) + pull_x, worth * (y + shift[1]) + pull_y),
    )


@inlined
def _is_usual(source: Source, field: Field, t: int, photon: float, distance: float) -> bool:
    """False during a burst, by the clock and by the other sources' photons alike.

    So it is none if the whole field brightens, or if a frame's photons all come at once.
    """
    by_clock = field.brightness * (t - source.burst_at) * 1e-9
    others = max(field.total - source.light, 1e-9)
    by_others = (field.all_photons - source.burst_count + 1) / others
    burst = max(source.burst - 2 * source.light * max(by_clock, by_others), 0.0)
    field.all_photons += photon
    # Light that comes from one side pulls the most, and so counts for more.
    source.burst, source.burst_at = min(burst + photon * max(distance, 2.0) / 3, _LONGEST_BURST), t
    source.burst_count = field.all_photons
    return burst < _LARGEST_BURST


@inlined
def _turn(
    model: Model,
    field: Field,
    variance: float,
    lever: Point,
    slope: Point,
    curvature: tuple[float, float, float],
) -> None:
    """The angle had this `variance`, and moves the event's source along `lever`."""
    if not variance:
        return
    turn, turning, (x, y) = model.turn, field.turning, lever
    torque = x * slope[0] + y * slope[1]
    bend = x * (x * curvature[0] + 2 * y * curvature[1]) + y * y * curvature[2]
    turning.updates, turning.angle = turning.updates + 1, turning.angle + turn.angle
    turning.slope, turning.squares = turning.slope + torque, turning.squares + torque * torque
    step = variance * torque
    turn.t, turn.angle, turn.variance = model.t, turn.angle + step, variance * (1 + variance * bend)
    # To first order, which each window's end puts right.
    turn.cos, turn.sin = turn.cos - step * turn.sin, turn.sin + step * turn.cos


@outlined
def _close_window(
    design: Design,
    model: Model,
    memory: Floats,
    readers: Readers,
    catalogue: Catalogue,
    detector: Floats,
) -> None:
    field, window, turn, t = catalogue.fields[0], readers.window, model.turn, model.t
    count_window(design, model, memory, readers)
    follow_signal(model, readers.rates, window)
    if field.turning.is_learnt:
        diffusivity = close_entry(field.turning, t, window.photons, turn.diffusivity)
        set_turning(field, turn, diffusivity)
    set_angle(turn, turn.angle)
    if field.photons >= field.photons_due:
        _end_the_round(design, model, readers, catalogue)
    rate = background_rate(readers.background, 0.0, t)
    if math.isnan(readers.background.known) and rate > 0:
        model.background_density = rate / ((detector[2] + 0.5) * (detector[3] + 0.5))
    forget_background(readers.background, t)
    model.signal_rate, field.brightness = model.seen_rate, model.seen_rate / field.total
    x, y = leading_position(design, memory)
    point_the_index(field, turn, x, y)
    note_pose(field, turn, readers, t)
    begin_window(window, t)
    put_off_the_look(model, readers.lock, readers.lock.since)


@inlined
def _end_the_round(design: Design, model: Model, readers: Readers, catalogue: Catalogue) -> None:
    field, sources, turn = catalogue.fields[0], catalogue.sources, model.turn
    for number in range(field.count):
        source = sources[number]
        follow_light(source, source.photons, field.photons * source.light / field.total)
        source.photons = 0.0
    seconds = field.photons / model.seen_rate
    information = take_census(catalogue, turn, learn_the_width(design, model, field))
    if information:
        gain = 0.25 if model.measured_information else 1.0
        model.measured_information += gain * (information / seconds - model.measured_information)
    count_the_light(model, readers, field, sources)
    # A frame shows the mean place over its exposure, and not the place at its middle.
    wander = model.diffusivity * (not design.is_velocity) + model.modes.diffusivity[0]
    readers.rates.extra_variance = wander * model.frame_time / 12
    turn.blur = turn.diffusivity * model.frame_time / 12


@traced(returns=5)
def _prior(design: Design, model: Fields, memory: Memory, step: Step) -> Any:
    _, mean, cov = _predicted(design, model, memory, step)
    return mean[0], mean[1], cov[0, 0], cov[0, 1], cov[1, 1]


@traced()
def _close(
    design: Design, model: Fields, memory: Memory, step: Step, slope: Any, curvature: Any
) -> None:
    _, mean, cov = _predicted(design, model, memory, step)
    cross, bend = cov[:, :2], array([curvature[:2], curvature[1:]])
    after = Hypotheses(1.0, mean + cross @ array(slope), cov + cross @ bend @ cross.T)
    store_everywhere(design, memory, after)


def _predicted(design: Design, model: Fields, memory: Memory, step: Step) -> Hypotheses:
    ahead = propagator(design, model, memory, step)
    return Table.survivors(design, memory).first().propagated(ahead)


@traced(returns=1)
def _falloff(distance: Lanes, peak: Lanes) -> list[Lanes]:
    return [gaussian_falloff(distance, peak=peak, is_rough=True)]
