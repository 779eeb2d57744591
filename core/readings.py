"""What a tracker has learnt, for whoever needs more than its estimates. None of it is to be set."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from .arrays import Floats
from .compiler.jit import in_python
from .estimators.bank import Bank
from .evidence.lock import shortest_silence
from .evidence.pulses import Train
from .evidence.response import Response
from .frames.follower import Follower
from .frames.intake import FrameIntake
from .frames.scene import FrameScene
from .jobs.agenda import Agenda
from .jobs.search import NO_LOCK
from .learning.examination import Examination
from .learning.picture import rendered
from .lock.supervisor import Supervisor
from .model.dynamics import Line
from .model.given import with_learnt
from .model.mixture import Mixture
from .model.parameters import Model
from .model.scene import Scene
from .settings import Settings
from .stepper import Stepper

if TYPE_CHECKING:
    from .field.keeper import Sources
    from .field.steadied import Steadied


class Readings:
    """The base of `Tracker`, which sets these up."""

    settings: Settings
    bank: Bank
    supervisor: Supervisor
    stepper: Stepper
    agenda: Agenda
    _frames: FrameIntake | None

    @property
    def _follower(self) -> Follower | None:
        """While frames are fitted, and not read as photons."""
        return self._frames.follower if self._frames and self._frames.is_fitting else None

    @property
    def _frame_scene(self) -> FrameScene | None:
        return self._follower.scene if self._follower else None

    def estimate(self) -> Any:
        raise NotImplementedError

    @property
    def locks(self) -> int:
        """How many have begun."""
        return self.supervisor.locks

    @property
    def is_following(self) -> bool:
        """Whether there is a lock, though it may be coasting."""
        return bool(self.supervisor.lock.following)

    @property
    def age(self) -> float:
        """The lock's, in photons."""
        return self.supervisor.state.age

    @property
    def passed(self) -> int:
        """The events that have passed the screen, masked or not."""
        return self.supervisor.history.count

    @property
    def knocks(self) -> int:
        return self.stepper.knocks

    @property
    def shortest_silence(self) -> int:
        """In nanoseconds. No shorter one is taken for darkness."""
        return int(in_python(shortest_silence)(self.supervisor.lock))

    @property
    def model(self) -> Model:
        return self.bank.model

    @property
    def scene(self) -> Scene:
        return self.bank.scene

    @property
    def mixture(self) -> Mixture:
        """The spot's picture, or else its Gaussian."""
        return self.bank.mixture

    @property
    def information(self) -> float:
        """What the light says of the position, per axis, px² and second."""
        return sum(self.bank.information[: (dims := self.settings.detector.dims)]) / dims

    @property
    def lines(self) -> list[Line]:
        """The vibrations that are being followed."""
        return self.bank.lines if self.is_following else []

    @property
    def sources(self) -> "Sources | None":
        """Those of a field that are lit. None unless one is being followed."""
        return field.sources() if (field := self.supervisor.followed_field) else None

    @property
    def pulses(self) -> Train | None:
        return self.supervisor.readers.pulses.train

    @property
    def response(self) -> Response:
        """How the spot has answered the mirror."""
        return self.supervisor.readers.response

    @property
    def track_began(self) -> int:
        return int(self.supervisor.readers.track.began)

    def recent_track(self, count: int) -> Floats:
        """The last entries of the lock's track, whose times are seconds from `track_began`."""
        return self.supervisor.learner.motion.recent(count * self.is_following)

    def region(self) -> tuple[float, float, float] | None:
        """While the lock is calm: the spot's x and y, and how far about it the events matter."""
        supervisor = self.supervisor
        is_calm = supervisor.lock.is_calm and not (self._follower or supervisor.followed_field)
        return (*supervisor.state.place, supervisor.reach) if is_calm else None

    def examine(self) -> Examination:
        """The present lock, fitted more thoroughly than tracking needs."""
        scene = self._frame_scene
        picture = scene.rendered() if scene and scene.detail is not None else None
        return Examination(self.supervisor.state, self.supervisor.learner.light, picture)

    @property
    def jobs(self) -> dict[str, int]:
        """How many the learner has been asked for, and how many of them came late or failed."""
        return {"asked": self.agenda.asked, "late": self.agenda.late, "failed": self.agenda.failed}

    @property
    def failed_jobs(self) -> int:
        """The learner's jobs that have raised, hung or died. Each is tried again."""
        return self.agenda.failed

    @property
    def spot_variance(self) -> float:
        return float(self.model.spot[0])

    @property
    def picture(self) -> Floats | None:
        """Each pixel's share of the spot's light, by y and then x, with `x, y` in the middle.

        It is None until a spot has been found.
        """
        if scene := self._frame_scene:
            return scene.rendered()
        return rendered(self.bank.mixture) if self.locks else None

    @property
    def hot_pixels(self) -> list[tuple[int, int]]:
        """Those that were found unaided."""
        return list(self.supervisor.mask.hot)

    @property
    def warnings(self) -> list[str]:
        """One for each given setting that the events contradict, and for light with no lock."""
        warnings = self.supervisor.state.warnings.items()
        texts = [text for name, text in warnings if name != NO_LOCK or not self.is_following]
        return texts + self.field_warnings + (self._follower.warnings if self._follower else [])

    @property
    def field_warnings(self) -> list[str]:
        """Those of them that say why `spot.field` is not following every source."""
        return field.warnings if (field := self.supervisor.field) else []

    def count_other_sources(self, frames: "Steadied | None" = None) -> int:
        """Those in view beside the spot: in its recent events, or in an image of its frames."""
        from .field.jobs import count_others

        return count_others(
            self.supervisor.state, frames, self._frame_scene and self._frame_scene.pixel_noise
        )

    @property
    def settings_in_force(self) -> Settings:
        """The settings, with what has been learnt filled in."""
        scene, follower = self.bank.scene, self._follower
        if follower and (rate := float(self.supervisor.readers.shot.signal_rate)):
            scene = replace(scene, signal_rate=min(max(rate, 1e-12), 1e15))
        if field := self.supervisor.followed_field:
            scene = replace(scene, signal_rate=scene.signal_rate * field.first_share)
        known = (scene, self.bank.dynamics) if self.locks else None
        estimate = self.estimate()
        background = math.nan if estimate is None else float(estimate["background_rate"])
        learnt = with_learnt(self.settings, known, background, bool(self.model.picture.count))
        if field:
            learnt = learnt.updated(motion={"turning": math.sqrt(self.model.turn.diffusivity)})
        if self._frames:
            return learnt.updated(input=self._frames.camera)
        if train := self.pulses:
            width = self.settings.spot.pulse_width or train.width / train.hertz
            return learnt.updated(spot={"pulse_width": min(width, 0.499 / train.hertz)})
        return learnt
