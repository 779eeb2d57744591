"""The detector's settings: its size, its elements and what of it is masked."""

from collections import Counter
from functools import lru_cache
from operator import itemgetter
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..errors import PhotonlockError
from .bench import Rectangle
from .section import NonNegative, Number, Positive, Section, Whole

MAX_SIDE = 32_768


class Detector(Section):
    width: Annotated[Whole, Field(ge=1, le=MAX_SIDE)] | None = None
    """Pixels across. A source that knows its size supplies it."""
    height: Annotated[Whole, Field(ge=1, le=MAX_SIDE)] | None = None
    """Pixels down. 1 is a line detector, tracked in one dimension."""
    mask: tuple[Annotated[tuple[Whole, ...], Field(min_length=2, max_length=4)], ...] = ()
    """Pixels to ignore, as `[[x, y], ...]`. An entry `[x0, y0, x1, y1]` is a rectangle, ends
    included. List dead pixels and gaps here; hot pixels are also found unaided."""
    region: Rectangle | None = None
    """`[x0, y0, x1, y1]`: the only part of the detector in which the spot is sought. All the rest
    is masked. Left out: the whole of it."""
    find_hot_pixels: bool = True
    """Find and mask hot pixels. Turn it off for a spot under σ = 0.5 px, which looks like one.
    It is always off with `channels`."""
    channels: tuple[tuple[Whole, Number, Number], ...] = ()
    """For arrays that report a channel number: `[[channel, x, y], ...]`."""
    pitch: Positive | None = None
    """Metres or radians per pixel. Estimates then also carry `x_physical` and `y_physical`."""
    pitch_unit: Literal["m", "rad"] = "m"
    """Whether `pitch` is in metres or radians. The page, plots and reports use µm or µrad."""
    whole_pixels: bool | None = None
    """Whether positions are rounded to pixels, which widens the spot by 1/12 px². Left out:
    true, unless one of a lock's first thousand photons shows otherwise."""
    layout: Literal["quadrant", "square", "hexagonal", "polygons"] | None = None
    """The shape of an array of a few large elements, for the `ensemble` estimator and the
    simulator. It supplies `width`, `height` and `channels` where they are left out."""
    elements: tuple[Whole, Whole] | None = None
    """`[columns, rows]` of a `square` or `hexagonal` layout, numbered row by row from 0. Every
    second hexagonal row is one short. Left out: the 23 hexagons of `[5, 5]`, or the squares that
    fill the detector."""
    element_size: Annotated[Positive, Field(le=MAX_SIDE)] = 1.0
    """Pixels between the centres of neighbouring elements."""
    element_gap: Number = 0.0
    """The width in pixels of the blind strip between them."""
    polygons: tuple[Annotated[tuple[tuple[Number, Number], ...], Field(max_length=256)], ...] = ()
    """For `layout = "polygons"`: each element's corners in order, as `[[[x, y], ...], ...]`."""
    efficiencies: tuple[Annotated[NonNegative, Field(le=1)], ...] = ()
    """The share of the spot's photons that each element counts. Left out: all."""
    dark_rates: tuple[NonNegative, ...] = ()
    """Each element's background events per second. Left out: `background.rate`, shared by area."""

    @property
    def size(self) -> tuple[int, int]:
        if self.width is None or self.height is None:
            raise PhotonlockError(
                "the detector's size is unknown: set detector.width and detector.height"
            )
        return self.width, self.height

    @property
    def dims(self) -> int:
        return 1 if self.height == 1 else 2

    @property
    def middle(self) -> tuple[float, float]:
        """That of the region, if there is one."""
        left, top, right, bottom = self.region or (0, 0, self.size[0] - 1, self.size[1] - 1)
        return (left + right) / 2, (top + bottom) / 2

    @property
    def units(self) -> tuple[float, str]:
        """What distances are shown in: how many of them a pixel is, and their name."""
        return (self.pitch * 1e6, f"µ{self.pitch_unit}") if self.pitch else (1.0, "px")

    @property
    def holes(self) -> tuple[tuple[int, ...], ...]:
        """The mask, and what lies outside the region."""
        if self.region is None:
            return self.mask
        (left, top, right, bottom), x, y = self.region, self.size[0] - 1, self.size[1] - 1
        sides = (0, 0, left - 1, y), (right + 1, 0, x, y), (0, 0, x, top - 1), (0, bottom + 1, x, y)
        return *self.mask, *(side for side in sides if side[0] <= side[2] and side[1] <= side[3])

    def require_on(self, name: str, position: tuple[float, float] | None) -> None:
        """Refuse a position that is off the detector, if the size is known."""
        if position is None or self.width is None or self.height is None:
            return
        x, y = position
        if not (-0.5 <= x <= self.width - 0.5 and -0.5 <= y <= self.height - 0.5):
            raise ValueError(
                f"{name} [{x:g}, {y:g}] is off the {self.width}×{self.height} detector"
            )

    @model_validator(mode="after")
    def _apply_layout(self) -> Self:
        if self.polygons and self.layout != "polygons":
            raise ValueError('polygons needs layout = "polygons"')
        if self.layout is None:
            for name in ("elements", "element_gap", "efficiencies", "dark_rates"):
                if getattr(self, name):
                    raise ValueError(f"{name} needs a layout")
            return self
        from .layout import layout_of

        layout = layout_of(self)
        (across, down), count = layout.size, len(layout.centres)
        for name in ("efficiencies", "dark_rates"):
            if (given := len(getattr(self, name))) not in (0, count):
                raise ValueError(f"{name} has {given} values, but there are {count} elements")
        if self.efficiencies and not any(self.efficiencies):
            raise ValueError("the layout is empty: every element's efficiency is 0")
        width, height = self.width or min(across, MAX_SIDE), self.height or min(down, MAX_SIDE)
        if width < across or height < down:
            raise ValueError(f"the layout needs {across}×{down} pixels, not {width}×{height}")
        centres = tuple((number, *place) for number, place in enumerate(layout.centres.tolist()))
        # Written past pydantic, so that they count as left out and follow a change of layout.
        vars(self).update(width=width, height=height, channels=self.channels or centres)
        return self

    @model_validator(mode="after")
    def _check_places(self) -> Self:
        numbers = Counter(channel for channel, _, _ in self.channels)
        if repeated := [channel for channel, count in numbers.items() if count > 1]:
            raise ValueError(f"channels gives channel {repeated[0]} more than one position")
        for channel, x, y in self.channels:
            self.require_on(f"channel {channel} at", (x, y))
        if self.region:
            self.require_on("region's corner", self.region[2:])
        for pixel in _outermost(self.mask):
            self.require_on("mask pixel", pixel)
        return self


# Each copy of the settings is checked again, and a running loop makes some.
@lru_cache(maxsize=16)
def _outermost(mask: tuple[tuple[int, ...], ...]) -> list[tuple[int, int]]:
    """The masked pixels that lie farthest in each direction."""
    for entry in mask:
        if len(entry) == 3 or entry[0] > entry[-2] or entry[1] > entry[-1]:
            raise ValueError(f"mask entry {list(entry)} is not [x, y] or [x0, y0, x1, y1]")
    corners = [(entry[at], entry[at + 1]) for entry in mask for at in (0, -2)]
    return [pick(corners, key=itemgetter(axis)) for axis in (0, 1) for pick in (min, max) if mask]
