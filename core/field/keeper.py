"""Puts a field in force, asks the learner for more of its sources, and takes the answers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..arrays import Floats
from ..compiler.jit import in_python, kernel
from ..compiler.records import Records
from ..evidence.lock import CUSUM_TO_COAST
from ..evidence.readers import Readers
from ..evidence.track import mark_leap
from ..jobs.agenda import Agenda, Item
from ..jobs.runner import Job
from ..model.parameters import Model
from ..model.picture import Picture
from ..model.turn import arm_of
from ..plan import plan
from ..settings import MAX_SOURCES
from ..state import light, surroundings
from ..state.loop_state import LoopState
from ..state.motion import schedule_fit
from ..state.snapshot import Proposal
from .catalogue import POSES, Catalogue, Field, Source, build_index
from .census import is_in_use
from .finding import Known
from .jobs import Findings, Match, View, match_events, review_events
from .keeping import count_the_light, point_the_index
from .steadied import Pose

# In photons: the first review, the longest wait, and the first round of each newcomer.
_FIRST_REVIEW, _LONGEST_WAIT, _FIRST_ROUND = 32.0, 2.0**22, 4.0
# A review comes when the lock has grown by this share, and looks back on the second.
GROWTH, _SHARE_IN_VIEW = 0.5, 0.8
# In widths: how well a steadied image places a source.
_PLACED = 0.3
# A source with less than this share of the light that it was found with is dark.
_DARK = 0.25
_ROUNDS_TO_DOUBT = 3
# A field has changed if it has drifted by this share of the detector, or this share of its sources
# is left. That is checked after this many photons of each.
_DRIFT, _LEFT, _PHOTONS_PER_CHECK = 1 / 16, 0.8, 256

_ALONE = (
    "the other sources in view each move by themselves, so spot.field has nothing to add, and only "
    "the first is followed"
)
_FULL = (
    f"the field has more than {MAX_SOURCES:,} sources, which is the limit: the faintest count as "
    "background"
)


class Sources(NamedTuple):
    """Those of a field that are lit, with the first one first unless it is dark."""

    x: Floats
    y: Floats
    """On the detector."""
    share: Floats
    """Of their light."""
    is_used: Any
    """False for one that is loose, or has yet to show that it is not."""


class Keeper:
    """The one writer of which sources there are."""

    def __init__(self, state: LoopState, agenda: Agenda) -> None:
        self.catalogue = Catalogue.empty()
        self.is_in_force = self.is_full = False
        self._state, self._agenda, self._model = state, agenda, state.bank.model
        self._field, self._review = self.catalogue.fields[0], state.readers.review
        self._lock, self._coast = state.readers.lock, (0.0, 0.0)
        self._first_age = self._review_at = 0.0
        self._revision = self._matched = 0
        self._reviewed = 0, (0.0, 0.0), 0
        """The time of the last review, the field's place then, and the sources that were in use."""

    @property
    def _table(self) -> Any:
        return cast(Any, self.catalogue.sources)[: self._field.count]

    def begin(self) -> None:
        """A lock has begun on one source."""
        self.forget()
        self._first_age = self._state.age
        self._review.field_due = self._review_at = self._first_age + _FIRST_REVIEW

    def forget(self) -> None:
        """The first source is left, as if it had been followed alone."""
        self._review.field_due = 0.0
        if self.is_in_force:
            model, shot = self._model, self._state.readers.shot
            if not shot.is_in_use:
                model.seen_rate = model.signal_rate = self.first_share * model.seen_rate
                model.measured_information = 0.0
            self._lock.coast_least, self._lock.coast_most = self._coast
            cast(Any, self._state.bank.models)["turn"] = 0
            self.is_in_force = self.is_full = False

    @property
    def first_share(self) -> float:
        """Of the field's light."""
        first = self.catalogue.sources[0]
        return min(float(first.light / self._field.total), 1.0) if self.is_in_force else 1.0

    @property
    def pose(self) -> Pose:
        (x, y), turn = self._state.place, self._model.turn
        across, down = in_python(arm_of)(turn, 0.0, 0.0) + turn.anchor
        return Pose(x + across, y + down, float(turn.angle))

    def view(self, first_light: float) -> View:
        """`first_light` is the first source's, for while there is no other."""
        if not self.is_in_force:
            light = np.array([first_light])
            return View(Known(np.zeros(1), np.zeros(1), light), light, self.pose)
        table, brightness = self._table, self._field.brightness
        known = Known(table["x"].copy(), table["y"].copy(), brightness * table["light"])
        return View(known, brightness * table["found_light"], self.pose)

    def review_events(self, allowance: int) -> None:
        """If the loop has asked for that, and it is time or the field has changed."""
        age, now, began = (
            self._state.age,
            int(self._lock.since),
            int(self._state.readers.track.began),
        )
        if not 0 < self._review.field_due <= age:
            return
        if age < self._review_at and not self.has_changed:
            return self._check_later()
        since = now - round(_SHARE_IN_VIEW * (now - began))
        since = max(since, self._reviewed[0]) if age < self._review_at else since
        view = self.view(float(self._model.seen_rate))
        wait = min(GROWTH * (age - self._first_age), _LONGEST_WAIT)
        self._review.field_due, self._review_at = math.inf, age + wait
        job = partial(review_events, view, self._poses(), since)
        self.ask(job, view, allowance, self._check_later)

    def _check_later(self) -> None:
        wait = _PHOTONS_PER_CHECK * max(self._field.count * self.is_in_force, _FIRST_REVIEW)
        self._review.field_due = min(self._review_at, self._state.age + wait)

    @property
    def has_changed(self) -> bool:
        """Whether it has drifted far or lost many sources, so that there may be new ones."""
        if not self.is_in_force:
            return False
        (_, place, used), side = self._reviewed, min(self._state.settings.detector.size)
        has_drifted = math.dist(place, self._state.place) > _DRIFT * side
        return has_drifted or self.sources().is_used.sum() < _LEFT * used

    def _poses(self) -> Floats:
        count = int(self._field.poses) * self.is_in_force
        return self._field.pose_ring.take(np.arange(max(count - POSES, 0), count), 0, mode="wrap")

    def ask(self, job: Job, view: View, allowance: int, then: Callable[[], None]) -> None:
        """The job returns `Findings`. One that fails is not tried again: another will follow."""

        def take(proposal: Proposal) -> None:
            proposal.put_in_force(self._state)
            if proposal.result is not None:
                self._take(proposal.result, float(view.known.light[0]))
            self._reviewed = int(self._lock.since), self._state.place, self.sources().is_used.sum()
            then()

        self._agenda.add(Item(job, allowance, take, then))

    def _take(self, findings: Findings, first_light: float) -> None:
        if not self.is_in_force and not len(findings.new.x):
            return
        if not self.is_in_force:
            self._put_in_force(first_light)
        field, known, count = self._field, self._table, len(findings.new.x)
        table = np.concatenate([known, self._newcomers(findings.new)])
        table["floor"] = findings.floors
        is_kept = np.r_[True, ~findings.is_gone[1:], np.ones(count, bool)]
        brightest = 1 + np.argsort(-(table["found_light"] * is_kept)[1:], kind="stable")
        self.is_full = bool(is_kept.sum() > MAX_SOURCES)
        is_kept[brightest[MAX_SOURCES - 1 :]] = False
        field.count, self._revision = int(is_kept.sum()), self._revision + 1
        self._table[:] = table[is_kept]
        if count:
            field.photons_due = min(field.photons_due, field.photons + _FIRST_ROUND * field.count)
        self._settle()

    def _newcomers(self, new: Known) -> Any:
        table: Any = Source.zeros(len(new.x))
        table["x"], table["y"], table["floor"] = new.x, new.y, 1.0
        table["light"] = table["found_light"] = new.light / self._field.brightness
        variance = np.full(len(new.x), (_PLACED * self._state.width) ** 2)
        table["fixed"] = table["walker"] = np.column_stack([new.x, new.y, variance])
        table["burst_at"] = self._model.t
        # One photon cannot move the estimate far. One frame can, so it must be judged first.
        table["trust"] = not self._state.readers.shot.is_in_use
        return table

    def _put_in_force(self, first_light: float) -> None:
        state, model, field, readers = self._state, self._model, self._field, self._state.readers
        cast(Any, self.catalogue.fields)[:] = 0
        field.count, field.brightness, field.photons_due = 1, 1.0, math.inf
        field.holds_first, field.first_width = True, state.width
        field.learns_width = state.settings.spot.gaussian is None
        self._table[:] = self._newcomers(Known(np.zeros(1), np.zeros(1), np.array([first_light])))
        first = self.catalogue.sources[0]
        first.fixed[2], first.trust, first.dispersion = 0.0, 1.0, 1.0
        turn, given = model.turn, state.settings.motion.turning
        turn.is_in_use, turn.cos, turn.t, turn.diffusivity = True, 1.0, model.t, (given or 0.0) ** 2
        # The newcomers' places may all be a little turned, which is no turn of the field.
        reach = math.hypot(*state.settings.detector.size) / 2
        turn.variance = 0.0 if given == 0 else (_PLACED * state.width / reach) ** 2
        field.turning.is_learnt, self.is_in_force = given is None, True
        self._coast = float(self._lock.coast_least), float(self._lock.coast_most)
        if not readers.shot.is_in_use:
            self._leave_the_lone_spot()

    def _leave_the_lone_spot(self) -> None:
        """What was being learnt or watched of it would now be about the whole field's light."""
        state, model, readers, lock = self._state, self._model, self._state.readers, self._lock
        self._agenda.clear()
        light.show_picture(state, bytes(Picture.DTYPE.itemsize))
        light.settle_light(state, 0.0, 0.0, 0.0)
        surroundings.forget_others(state)
        state.bank.collapse()
        if (planned := plan(state.settings)).learnt_slow_motion or planned.learnt_vibrations:
            schedule_fit(state, readers.track.count, readers.track.count)
        readers.review.is_wanted = readers.review.wants_look = lock.wants_rescue = False
        model.visible, model.hidden_pull[:], lock.cusum_to_rescue = 1.0, 0.0, CUSUM_TO_COAST

    def _settle(self) -> None:
        state, (x, y) = self._state, self._state.bank.leading_position
        _settle(state.bank.models, state.all_readers, *self.catalogue, state.width, x, y)
        # A field is waited for as long as its first source alone would be.
        share = self.catalogue.sources[0].found_light / self._field.total
        self._lock.coast_least, self._lock.coast_most = np.divide(self._coast, min(share, 1.0))

    def compile(self) -> None:
        arguments = self._state.bank.models, self._state.all_readers, *self.catalogue, 1.0, 0.0, 0.0
        settle = cast(Any, _settle)
        settle.compile(tuple(map(settle.typeof_pyval, arguments)))

    def matching(self) -> Job:
        """A job that looks for the whole field among the events since it went dark."""
        self._matched = self._revision
        return partial(match_events, self.view(0.0), int(self._lock.lit))

    def take_match(self, match: Match, t: int) -> None:
        """The lock's own test then ends the coast, if the field is really there."""
        state, table, field = self._state, self._table, self._field
        if any(match.shift):
            place = np.add(state.bank.leading_position, match.shift).tolist()
            state.bank.start(t, place, state.width**2 * np.eye(2))
            self._model.relaxation *= not self._model.learns_relaxation
            in_python(mark_leap)(state.readers.track)
        # A review that was already out may have changed the sources since.
        if not state.readers.shot.is_in_use and self._matched == self._revision:
            photons = np.nan_to_num(match.light).clip(0) * match.seconds
            expected = table["light"] * field.brightness * match.seconds
            share = max(float(photons.sum() / expected.sum()), 1e-3)
            # A source that had too few photons to say keeps its part of the whole.
            table["light"] *= (photons / share + 1) / (expected + 1)
            field.brightness *= share
        for name in ("photons", "score_x", "score_y", "information"):
            table[name] = 0.0
        field.photons = 0.0
        self._settle()

    def sources(self) -> Sources:
        table = self._table[: self._field.count * self.is_in_force]
        table = table[table["light"] > _DARK * table["found_light"]]
        x, y = self.pose.on_detector(table["x"], table["y"])
        is_used = in_python(is_in_use)(table["is_loose"], table["trust"], table["evidence"])
        return Sources(x, y, table["light"] / (table["light"].sum() or 1), is_used)

    @property
    def warnings(self) -> list[str]:
        is_judged = self.is_in_force and (self._table["rounds"] >= _ROUNDS_TO_DOUBT).any()
        is_used = self.sources().is_used
        is_alone = bool(is_judged) and len(is_used) > 1 and not is_used[1:].any()
        return [_ALONE] * is_alone + [_FULL] * self.is_full


@kernel
def _settle(
    models: Records[Model],
    all_readers: Records[Readers],
    fields: Records[Field],
    sources: Records[Source],
    starts: Any,
    members: Any,
    width: float,
    x: float,
    y: float,
) -> None:
    count_the_light(models[0], all_readers[0], fields[0], sources)
    build_index(Catalogue(fields, sources, starts, members), width)
    point_the_index(fields[0], models[0].turn, x, y)
