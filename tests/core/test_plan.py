import itertools
import re

import pytest

from photonlock.core.errors import PhotonlockError
from photonlock.core.plan import plan
from photonlock.core.settings import Settings
from photonlock.core.tracker import Tracker

SIZE = {"detector.width": 64, "detector.height": 64}
EYE = [[1, 0], [0, 1]]
LINEAR = {
    "motion.model": "linear",
    "motion.F": [[-1, 0], [0, -1]],
    "motion.G": EYE,
    "motion.H": EYE,
}
KNOWN = {"spot.sigma": 2, "spot.rate": 1e3, "background.rate": 10, "tracker.start": [1, 1]}
ESTIMATORS = "best-half", "ensemble", "full", "reinit", "window", "snyder-fishman", "direct"
CHOICES = [
    [{}, *({"tracker.estimator": name} for name in ESTIMATORS)],
    [{}, {"tracker.block": 8}, {"tracker.block": "auto"}],
    [{}, {"motion.knock_rate": 1}, {"spot.fading_time": 1}],
    [{}, {"spot.pulse_rate": 1e3}, {"background.dark": "dark.plk"}],
    [{}, {"spot.sigma": 0.4}, {"spot.shape": "spot.npy"}, KNOWN | {"tracker.bare": True}],
    [{}, {"motion.model": "velocity", "motion.diffusion": 1}, LINEAR],
    [{}, {"detector.layout": "quadrant"}],
]


def settings_of(values):
    sections = {}
    for name, value in (SIZE | values).items():
        section, key = name.split(".")
        sections.setdefault(section, {})[key] = value
    return Settings.parse(sections)


def test_in_every_combination_a_feature_is_on_or_refused_or_off_for_a_named_reason():
    outcomes = set()
    for parts in itertools.product(*CHOICES):
        values = {name: value for part in parts for name, value in part.items()}
        settings = settings_of(values)
        try:
            planned = plan(settings)
        except PhotonlockError as error:
            assert any(name in str(error) for name in values), values
            outcomes.add("refused")
            continue
        wanted = dict.fromkeys(
            ("hot_pixels", "noisy_rows_and_columns", "rescue", "sweep", "closed_loop"), True
        )
        wanted["learnt_vibrations"], wanted["learnt_picture"] = True, "spot.shape" not in values
        wanted["learnt_slow_motion"] = "motion.diffusion" not in values
        for feature, is_wanted in wanted.items():
            assert getattr(planned, feature) + (feature in planned.off) == is_wanted, values
        assert (planned.block == settings.tracker.block) != ("auto_blocks" in planned.off)
        assert (planned.knocks or planned.fading) == bool(parts[2])
        if planned.knocks or planned.fading:
            assert (planned.estimator, planned.block, planned.rescue) == ("best-half", 1, False)
        for reason in planned.off.values():
            named = set(re.findall(r"\w+\.\w+", reason.partition("because")[2]))
            assert named & {*values, "tracker.estimator", "spot.sigma"}, (values, reason)
        assert set(planned.unmet) <= set(planned.off.values())
        outcomes |= set(planned.off)
    assert outcomes >= {"refused", "ensemble", "auto_blocks", "auto_blocks_on_pulses", *wanted}


def test_nothing_is_off_by_default_nor_for_being_turned_off():
    assert plan(settings_of({})).off == plan(settings_of({}), has_frames=True).off == {}
    planned = plan(settings_of({"tracker.rescue": False, "detector.find_hot_pixels": False}))
    assert (planned.rescue, planned.hot_pixels, planned.off) == (False, False, {})


@pytest.mark.parametrize(
    ("asked", "other", "feature"),
    [
        ({"tracker.block": "auto"}, {"motion.knock_rate": 1}, "auto_blocks"),
        ({"tracker.block": "auto"}, {"tracker.estimator": "window"}, "auto_blocks"),
        ({"tracker.rescue": True}, {"spot.fading_time": 1}, "rescue"),
        ({"tracker.rescue": True}, {"detector.height": 1}, "rescue"),
        ({"detector.find_hot_pixels": True}, {"detector.channels": [[0, 1, 1]]}, "hot_pixels"),
        ({"spot.shape": "auto"}, {"tracker.block": 4}, "learnt_picture"),
        ({"tracker.depth": 5}, {"tracker.estimator": "direct"}, "tracker.depth"),
        ({"tracker.depth": 5}, {"tracker.block": 4}, "tracker.depth"),
        ({"tracker.particles": 64}, {"tracker.estimator": "reinit"}, "tracker.particles"),
        ({"motion.knock_size": 3}, {"motion.knock_rate": 0}, "motion.knock_size"),
    ],
)
def test_only_what_was_asked_for_by_name_is_unmet(asked, other, feature):
    planned = plan(settings_of(asked | other))
    assert planned.unmet == (planned.off[feature],)
    assert next(iter(other)) in planned.off[feature]
    assert plan(settings_of(other)).unmet == ()


def test_frames_have_no_auto_blocks_and_no_full_bank():
    planned = plan(settings_of({"tracker.block": "auto"}), has_frames=True)
    assert planned.block == 1 and "frames" in planned.unmet[0]
    with pytest.raises(PhotonlockError, match="takes no frames"):
        plan(settings_of({"tracker.estimator": "full"}), has_frames=True)


def test_the_tracker_holds_its_plan():
    settings = settings_of({"tracker.block": "auto", "spot.fading_time": 1})
    tracker = Tracker(settings)
    assert tracker.plan == plan(settings) and not tracker.stepper.pacer.chooses
