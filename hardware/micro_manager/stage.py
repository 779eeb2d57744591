"""An XY stage, or two one-axis stages or analog outputs, as an actuator."""

import time
from typing import Any

from ...core.arrays import Point
from ...core.errors import PhotonlockError
from ...core.settings.control import Bounds
from ..settings import SourceSettings
from .loading import in_one_line, labels_of

_XY, _STAGE, _OUTPUT = (
    ("XYStage", "XYStageDevice"),
    ("Stage", "StageDevice"),
    ("SignalIO", "SignalIODevice"),
)
# Some stages refuse a move while they are busy. A longer wait would count as a blocked actuator.
_LONGEST_WAIT, _POLL_EVERY = 0.3, 0.001


class MicroManagerStage:
    """Commands are in µm for a stage, and in volts for an output."""

    def __init__(self, url: str, cores: list[Any], settings: SourceSettings) -> None:
        if not cores:
            raise PhotonlockError(
                f"the actuator {url} needs a source mm://FILE.cfg, whose device it is"
            )
        self._labels = labels = [label.strip() for label in url.removeprefix("mm://").split(",")]
        self._core = core = next(
            (each for each in cores if labels[0] in each.getLoadedDevices()), cores[0]
        )
        self._control, planes, axes = (
            settings.control,
            labels_of(core, *_XY),
            labels_of(core, *_STAGE, *_OUTPUT),
        )
        self._is_xy = len(labels) == 1 and labels[0] in planes
        is_enough = settings.detector.dims <= len(set(labels)) == len(labels) <= 2
        if not (self._is_xy or (is_enough and set(labels) <= set(axes))):
            raise PhotonlockError(
                f"the actuator {url} must name one XY stage, or two one-axis stages or analog "
                f"outputs. XY stages: {', '.join(planes) or 'none'}. "
                f"Others: {', '.join(axes) or 'none'}"
            )
        self._voltages = {
            label: _voltage_of(core, label)
            for label in labels
            if label in labels_of(core, *_OUTPUT)
        }

    def position(self) -> Point:
        if self._is_xy:
            return tuple(self._core.getXYPosition(self._labels[0]))
        u, v, *_ = *map(self._place_of, self._labels), self._control.initial[1]
        return u, v

    def bounds(self) -> Bounds | None:
        """Micro-Manager states limits only as those of a property, which XY stages do not have."""
        u, v, *_ = *map(self._limits_of, self._labels), None
        return (u or self._control.bounds[0], v or self._control.bounds[1]) if u or v else None

    def send(self, seq: int, t: int, u: float, v: float) -> None:
        core, deadline = self._core, time.monotonic() + _LONGEST_WAIT
        try:
            if self._is_xy:
                core.setXYPosition(self._labels[0], u, v)
            for label, value in () if self._is_xy else zip(self._labels, (u, v), strict=False):
                if label in self._voltages:
                    core.setProperty(label, self._voltages[label], value)
                else:
                    core.setPosition(label, value)
            while any(map(core.deviceBusy, self._labels)) and time.monotonic() < deadline:
                time.sleep(_POLL_EVERY)
        except (OSError, RuntimeError, ValueError) as error:
            raise PhotonlockError(in_one_line(error)) from None

    def close(self) -> None:
        """The camera unloads the devices."""

    def _place_of(self, label: str) -> float:
        if label in self._voltages:
            return float(self._core.getProperty(label, self._voltages[label]))
        return self._core.getPosition(label)

    def _limits_of(self, label: str) -> tuple[float, float] | None:
        core, name = self._core, self._voltages.get(label, "Position")
        if self._is_xy or not (
            core.hasProperty(label, name) and core.hasPropertyLimits(label, name)
        ):
            return None
        return core.getPropertyLowerLimit(label, name), core.getPropertyUpperLimit(label, name)


def _voltage_of(core: Any, label: str) -> str:
    """The core has no call that sets an output. Adapters name its property Voltage or Volts."""
    names = core.getDevicePropertyNames(label)
    for name in names:
        if name.lower().startswith("volt") and not core.isPropertyReadOnly(label, name):
            return name
    raise PhotonlockError(
        f"the output {label} has no property for its voltage, among {', '.join(names)}: add a "
        "DA Z Stage from the Utilities adapter on top of it, and name that"
    )
