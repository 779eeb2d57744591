"""Why much of a recording was left out, and what cures that."""

import math
from collections.abc import Mapping

from ...core.settings import MAX_SIDE
from ..settings import SourceSettings
from ..source import Source

_LARGE_SHARE, _USUAL_SIDE = 0.1, 4096
_CAUSES = {
    "not_finite": "have no position. Check input.columns",
    "out_of_order": "are out of time order. Set input.reorder, or sort with photonlock convert",
    "future": "lie far ahead of those around them. Sort them with photonlock convert",
    "malformed": "cannot be read. For a table, check input.columns and input.decimal",
    "filtered": "lie outside its good-time intervals. Remove those tables to keep them",
    "unknown_word": "are no words of a Timepix3 that records times. Check the camera's mode",
    "unexpected_chip": "are from chips outside the layout. Check input.chips",
}


_CAUSES_IN_FRAMES = {
    "out_of_order": "have the time of an earlier frame, or one before it. Set input.frame_time",
    "future": "lie far ahead of those around them. Set input.frame_time",
    "malformed": "cannot be read, or have no time. Set input.frame_time if they lack only that",
}


def skip_warnings(
    source: Source,
    settings: SourceSettings,
    kept: int,
    skipped: Mapping[str, int],
    unit: str = "events",
) -> list[str]:
    """Masks and `input.where` are the user's own choice, and get none."""
    causes = _CAUSES | {"off_detector": _off_detector(source, settings)}
    if settings.input.where:
        del causes["filtered"]
    if unit == "frames":
        # A recording's own times are always kept, so input.frame_time is no cure for it.
        is_film = getattr(source, "has_frames", False)
        causes = {
            key: text if is_film else text.partition(".")[0]
            for key, text in _CAUSES_IN_FRAMES.items()
        }
    total = kept + sum(count for reason, count in skipped.items() if reason in causes)
    return [
        f"{count / total:.0%} of the {unit} were skipped as {reason}: they {causes[reason]}"
        for reason, count in skipped.items()
        if reason in causes and count > _LARGE_SHARE * total
    ]


def _off_detector(source: Source, settings: SourceSettings) -> str:
    resize = "lie beyond detector.width and detector.height"
    extent = getattr(source, "extent", None)
    if extent is None or not extent[0][0] <= extent[1][0]:
        return resize
    (low, high), origin, size = extent, settings.input.origin, settings.input.pixel_size
    is_below = any(least - zero < -size / 2 for least, zero in zip(low, origin, strict=True))
    if not is_below and max(high[0] - origin[0], high[1] - origin[1]) < (MAX_SIDE - 1) * size:
        return f"{resize}: leave those out, or check input.origin and input.pixel_size"
    span = max(high[0] - low[0], high[1] - low[1])
    if span > (MAX_SIDE - 1) * size:
        size = 10.0 ** math.ceil(math.log10(span / _USUAL_SIDE))
    corner = ", ".join(f"{math.floor(least / size) * size:.12g}" for least in low)
    return (
        f"have positions from ({low[0]:.6g}, {low[1]:.6g}) to ({high[0]:.6g}, {high[1]:.6g}), "
        f"but pixels run from 0 to at most {MAX_SIDE - 1:,}. "
        f"Set input.origin = [{corner}] and input.pixel_size = {size:g}, or as suits the detector"
    )
