"""Puts a change of settings in force in the running trackers and controllers."""

from collections.abc import Mapping

from ...core.control.bench import Bench
from ...core.control.controller import checked_wish
from ...core.errors import PhotonlockError
from ..settings import ServiceSettings
from .beam import Beam
from .changes import (
    Change,
    for_the_tracker,
    is_changeable,
    require_no_restart,
    value_of,
    with_rivals_left_out,
)
from .link import Job
from .state import StateKeeper
from .steerer import Steerer


class Retuner:
    def __init__(
        self,
        job: Job,
        bench: Bench,
        beams: Mapping[str, Beam],
        steerers: Mapping[str, Steerer],
        keeper: StateKeeper | None,
    ) -> None:
        self.settings = job.settings
        """As given, with the changes so far."""
        self._bench, self._beams, self._steerers, self._keeper = bench, beams, steerers, keeper
        if keeper:
            keeper.changes = job.changes

    def change(self, wanted: Change) -> Change:
        """Returns what differs now. All that can be refused is, before anything changes."""
        before, wanted = self.settings, with_rivals_left_out(wanted)
        after = before.with_values(wanted)
        for kind in "beams", "mirrors":
            for name in getattr(after, kind).keys() - (known := getattr(before, kind)).keys():
                names = ", ".join(known) or "none"
                raise PhotonlockError(
                    f"there is no {kind}.{name}, and only a restart can add one: there are {names}"
                )
        if after.control.target != before.control.target and len(self._beams) > 1:
            raise PhotonlockError("on a bench a target belongs to one beam, as beams.NAME.target")
        sized = {
            name: after.of_beam(name).sized(beam.settings.detector.size)
            for name, beam in self._beams.items()
        }
        require_no_restart(self._sized(before), self._sized(after), wanted)
        bounds = {
            name: each.bounds_for(after.of_mirror(name).control)
            for name, each in self._steerers.items()
        }
        targets = {
            name: own.control.target or own.detector.middle
            for name, own in sized.items()
            if f"beams.{name}.target" in wanted or ("control.target" in wanted and len(sized) == 1)
        }
        mode = after.control.mode if "control.mode" in wanted else self._bench.mode
        for name, beam in self._beams.items():
            checked_wish(beam.tracker, mode, targets.get(name))
        # The mode and the targets have their own places, in the recording and in the state file.
        names = [name for name in wanted if not name.endswith((".mode", ".target"))]
        names = [name for name in names if is_changeable(before, name)]
        self.settings = before.with_values({name: wanted[name] for name in names})
        self._bench.retune(self.settings, bounds)
        self._bench.change(mode, targets)
        for name, beam in self._beams.items():
            if values := for_the_tracker(beam.settings, sized[name]):
                beam.feeder.change(values)
                beam.settings = beam.settings.with_values(values)
        for steerer in self._steerers.values():
            steerer.hurry()
        made = {n: value_of(after, n) for n in names if value_of(after, n) != value_of(before, n)}
        self._keep(before, made)
        return made

    def _sized(self, settings: ServiceSettings) -> ServiceSettings:
        """So that the size which a source has told may be named, and is no change."""
        size = next(iter(self._beams.values())).settings.detector.size
        return settings if settings.beams else settings.sized(size)

    def _keep(self, before: ServiceSettings, made: Change) -> None:
        if keeper := self._keeper:
            earlier = {name: {"given": value_of(before, name)} for name in made} | keeper.changes
            keeper.changes = earlier | {
                name: earlier[name] | {"value": made[name]} for name in made
            }
