"""When one mirror of several is suspected, all of them pause, and each is probed in its turn.

A fault in any of them can unsettle every beam, so only a probe can name the one to blame. A coarse
stage carries on meanwhile, so that a drift does not take the beam away.
"""

from collections.abc import Mapping

from ..events import SECOND
from .controller import Controller
from .coupling import Coupling
from .faults import Fault
from .layout import Layout
from .steering import APPLYING, PROBING

# In seconds. A mirror whose beam stays dark cannot be probed, and must not keep the rest waiting.
_LONGEST_DARK = 1.0


class Inquiry:
    def __init__(
        self, layout: Layout, controllers: Mapping[str, Controller], coupling: Coupling
    ) -> None:
        self._layout, self._controllers, self._coupling = layout, controllers, coupling
        self._fast = {name: each for name, each in controllers.items() if not each.member.is_coarse}
        self._turns: list[str] = []
        self._lit_at, self._goes_back = 0, False
        self.end()

    def end(self) -> None:
        self._turns = []
        for controller in self._controllers.values():
            controller.is_waiting = controller.member.is_coarse
        self._coupling.begin()

    def look(self, name: str, nows: Mapping[str, int]) -> None:
        """Call after each of this mirror's commands, while the loop is closed."""
        controller = self._controllers[name]
        steering, safety = controller.parts
        if (offload := self._coupling.offloads.get(name)) and (
            fault := offload.check(steering.moved)
        ):
            controller.open(fault)
        if controller.mode != "closed":
            self._open(controller)
        elif not self._turns and steering.action == PROBING:
            self._begin(name, nows)
        elif self._turns[:1] == [name]:
            now = nows[self._layout.watched_by[name]]
            self._lit_at = self._lit_at if steering.aim.is_dark else now
            has_a_lit_beam = not all(
                each.parts[0].aim.is_dark for each in self._controllers.values()
            )
            is_hopeless = has_a_lit_beam and abs(now - self._lit_at) > _LONGEST_DARK * SECOND
            self._goes_back |= safety.has_gone_back
            if steering.action == APPLYING or is_hopeless:
                safety.resume()
                self._turns.pop(0)
            self._take_turns(nows, self._goes_back)

    def _begin(self, suspect: str, nows: Mapping[str, int]) -> None:
        self._goes_back = goes_back = self._fast[suspect].parts[1].has_gone_back
        self._turns = [suspect, *(name for name in self._fast if name != suspect)]
        for name in self._turns[1:]:
            self._fast[name].parts[1].pause_for_another(
                nows[self._layout.watched_by[name]], goes_back
            )
        self._lit_at = nows[self._layout.watched_by[suspect]]
        self._take_turns(nows, goes_back)

    def _take_turns(self, nows: Mapping[str, int], goes_back: bool) -> None:
        for name, controller in self._fast.items():
            now, was_waiting = nows[self._layout.watched_by[name]], controller.is_waiting
            controller.is_waiting = self._turns[:1] != [name]
            if not self._turns:
                controller.parts[1].resume()
            elif controller.is_waiting or was_waiting:
                controller.parts[1].wait(now, goes_back)
                self._lit_at = self._lit_at if controller.is_waiting else now
        if not self._turns and goes_back:
            self._coupling.glide_again()

    def _open(self, faulty: Controller) -> None:
        """Every mirror goes back to where the beams were last held."""
        fault = Fault("", "", float(faulty.parts[0].parking_gain))
        for controller in self._controllers.values():
            if controller.mode == "closed":
                controller.give_way(fault)
        self.end()
