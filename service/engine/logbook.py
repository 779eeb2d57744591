"""What a recording is told beside the light: how the loop stands, and where each part begins."""

import time
from collections.abc import Mapping
from typing import Any

from ...core.control.bench import Bench
from ...core.estimates import State
from ...core.events import MAX_TIME
from ...core.settings import Settings
from ...hardware.wire.recording import LOOP_TAG, json_packet, move_packet
from .beam import Beam
from .recorder import Recorder
from .steerer import Steerer

_LOOK_EVERY = 0.05


class Logbook:
    def __init__(self, recorder: Recorder, bench: Bench, beams: Mapping[str, Beam]) -> None:
        self._recorder, self._bench, self._beams = recorder, bench, beams
        self.steerers: Mapping[str, Steerer] = {}
        self._written, self._look_at = dict[str, Any](), 0.0
        self._begin_part(dict.fromkeys(beams))

    def tidy_up(self) -> None:
        """Call once the pass's events and moves have been recorded."""
        if self._recorder.wants_a_part:
            self._begin_part({name: beam.feeder.now() for name, beam in self._beams.items()})
        elif time.monotonic() > self._look_at:
            self.look()

    def look(self, changes: Mapping[str, Any] | None = None) -> None:
        """Record anything new. `changes` have just been made to the settings."""
        bench, self._look_at = self._bench, time.monotonic() + _LOOK_EVERY
        mirrors = {name: steerer.standing() for name, steerer in self.steerers.items()}
        for name, target in bench.targets.items():
            standing = {
                "mode": bench.mode,
                "target": target,
                "fault": bench.fault,
                "mirrors": mirrors,
            }
            now = self._beams[name].feeder.now()
            if changes or (now is not None and standing != self._written.get(name)):
                self._written[name] = standing
                entry = (
                    standing
                    | {"t": now, "utc": time.time_ns()}
                    | ({"changes": changes} if changes else {})
                )
                self._recorder.logs[name].note(json_packet(LOOP_TAG, entry))

    def _begin_part(self, clocks: dict[str, int | None]) -> None:
        """It says which spot is followed and where the mirrors are, so it needs no earlier one."""
        settings = {name: self._settings_of(beam) for name, beam in self._beams.items()}
        whole = self._bench.settings
        if not whole.beams:
            own = next(iter(settings.values()))
            whole = own.model_copy(update={"control": whole.control, "mirrors": whole.mirrors})
        self._recorder.begin_part(whole, settings, clocks)
        for name, beam in self._beams.items():
            mirror, now = beam.tracker.mirror, clocks[name] or 0
            for part, controller in enumerate(self._bench.controllers.values()):
                if mirror.has_moved:
                    last = mirror.last_move(part)
                    packet = move_packet(now, *controller.position, -MAX_TIME, last.x, last.y, part)
                    self._recorder.logs[name].note(packet)
        self._written.clear()
        self._look_at = 0.0

    def _settings_of(self, beam: Beam) -> Settings:
        settings, row = beam.settings, beam.tracker.estimate()
        if row is None or row["state"] == State.SEARCHING:
            return settings
        (width, height), x, y = settings.detector.size, float(row["x"]), float(row["y"])
        start = min(max(x, 0), width - 1), min(max(y, 0), height - 1)
        return settings.model_copy(
            update={"tracker": settings.tracker.model_copy(update={"start": start})}
        )
