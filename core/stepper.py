"""Chooses the compiled loop that the settings call for, and passes on what it reports."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .arrays import Floats
from .compiler.alignment import aligned_zeros
from .compiler.binding import bind_now
from .compiler.jit import bound
from .compiler.linking import Linked, linked
from .estimates import Grids
from .estimators.bank import Bank
from .estimators.knocks import Knock, Knocks
from .events import Events
from .evidence.journal import UPDATE, Journal
from .learning.advice import MAX_BLOCK
from .lock.supervisor import Supervisor
from .loops.events import advance
from .pacer import Pacer
from .plan import plan
from .settings import Settings
from .stream.history import EVENTS_PER_PASS, NO_SHIFTS


class Stepper:
    """Every loop takes the same arguments, but for a few that are its estimator's own."""

    def __init__(
        self, settings: Settings, bank: Bank, supervisor: Supervisor, grids: Grids
    ) -> None:
        self.on_knock: Callable[[Knock], None] | None = None
        self.knocks = 0
        self.parts = bank.design, bank.models, bank.memory, supervisor.all_readers
        self.ensemble = self._knocks = None
        self._readers, self._mask, self._grids = supervisor.readers, supervisor.mask, grids
        noise, self._history = supervisor.state.noise, supervisor.history
        self._noise = noise.stripes, noise.dark
        self._on_updates: Callable[[Journal], None] | None = None
        planned, waypoints = plan(settings), supervisor.state.waypoint_ring
        self._by_event: tuple[Any, ...]
        self._by_block, elements = (), None
        if planned.estimator == "ensemble":
            from .estimators.counts import Counts
            from .lock.ensemble import Ensemble
            from .loops import counts
            from .loops import elements as by_element

            self.ensemble = Ensemble(settings, bank, supervisor)
            cloud, elements = self.ensemble.cloud, self.ensemble.array.elements
            self._by_event = by_element.advance, cloud, self.ensemble.array
            block = elements, Counts.of(len(elements.dark))
            self._by_block = counts.advance, cloud, block
        else:
            self._knocks = Knocks.expected(settings.motion) if planned.knocks else None
            self._by_event = advance, None if settings.tracker.bare else waypoints, self._knocks
            if planned.block != 1:
                from .loops import blocks

                block = aligned_zeros(2 * MAX_BLOCK, np.float32).reshape(2, -1)
                self._by_block = blocks.advance, waypoints, block
        self._field, self._by_field = supervisor.field, ()
        if self._field:
            from .field import photons

            self._by_field = photons.advance, *self._field.catalogue
        self.pacer = Pacer(planned, bank, supervisor.readers, elements)
        self._is_in_blocks = supervisor.readers.pace.size > 1
        self.report_updates(None)

    def report_updates(self, callback: Callable[[Journal], None] | None) -> None:
        """`callback` is called between passes with a reused array of `UPDATE` records."""
        self._on_updates = callback
        self._journal = np.zeros(EVENTS_PER_PASS, UPDATE) if callback else None
        self._recipes: dict[Any, tuple[Any, tuple[Any, ...]]] = {}

        def bind(loop: Any, *own: Any) -> Callable[..., int]:
            leading = *self.parts, *own, self._journal
            self._recipes[call := bound(loop, *leading)] = loop, leading
            return call

        self._loop = self._block_loop = bind(*self._by_event)
        if self._by_block:
            self._block_loop = bind(*self._by_block)
        self._field_loop = bind(*self._by_field) if self._by_field else self._loop

    def choose_the_pace(self) -> None:
        """Call only at points that the events themselves fix."""
        if self.pacer.chooses:
            self.pacer.choose()
            pace, was_in_blocks = self._readers.pace, self._is_in_blocks
            self._is_in_blocks = pace.size > 1 or pace.count > 0
            if was_in_blocks and not self._is_in_blocks and self.ensemble:
                self.ensemble.take_over()

    def compile_steps(self) -> list[Callable[[], object]]:
        loops, arguments = self._loops_in_use()
        return [partial(loop, *arguments) for loop in loops]

    def link(self) -> list[Linked]:
        """Each loop that may be chosen, for compiled code to call."""
        loops, arguments = self._loops_in_use()
        for loop in loops:
            bind_now(loop, self._recipes[loop][0], arguments)
        self._linked = {loop: linked(*self._recipes[loop], arguments) for loop in loops}
        return list(self._linked.values())

    @property
    def linked_loop(self) -> Linked | None:
        """The one of those for the next step, unless that must begin in Python."""
        if self._knocks is not None and self._knocks[0].lock != self._readers.lock.count:
            return None
        return self._linked.get(self._chosen)

    @property
    def arrays(self) -> tuple[Any, ...]:
        """What a loop is given besides the events: the noise, the mask and the grids."""
        return self._noise, *self._mask.pixels, *self._grids.output

    def _loops_in_use(self) -> tuple[list[Any], tuple[Any, ...]]:
        batch = self._history.space()[:0], NO_SHIFTS, (self._noise, np.zeros(0, bool))
        loops = [self._loop] * (not self._is_in_blocks)
        loops += [self._block_loop] * bool(self.pacer.chooses or self._is_in_blocks)
        loops += [self._field_loop] * bool(self._field)
        return list(dict.fromkeys(loops)), (self._mask.pixels, batch, self._grids.output)

    @property
    def _chosen(self) -> Callable[..., int]:
        if self._field and self._field.is_in_force:
            return self._field_loop
        return self._block_loop if self._is_in_blocks else self._loop

    def step(self, events: Events, shifts: Floats) -> int:
        """Take in some of `events`, and return how many."""
        if self._knocks is not None:
            self._knocks[0].follow(self._readers.lock.count, self._readers.lock.since)
        batch = events, shifts, (self._noise, self._history.space_for_flags(len(events)))
        taken = self._chosen(self._mask.pixels, batch, self._grids.output)
        return self.finish_step(taken)

    def finish_step(self, taken: int) -> int:
        if self._on_updates:
            self._report()
        if self._knocks is not None and (knock := self._knocks[0].news()):
            self.knocks += 1
            if self.on_knock is not None:
                self.on_knock(knock)
        return taken

    def update_with(self, update: Callable[..., int], *arguments: Any) -> int:
        """One update by another kernel than the loop, which is given the journal first."""
        outcome = update(self._journal, *arguments)
        if self._on_updates:
            self._report()
        return outcome

    def _report(self) -> None:
        if self._on_updates and self._journal is not None and self._readers.journalled:
            count, self._readers.journalled = self._readers.journalled, 0
            self._on_updates(self._journal[:count])
