"""A report's plots, as SVG."""

import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates, rc_context
from matplotlib.figure import Figure

from ...hardware.wire.time_of_day import local_time
from .statistics import Envelope
from .summary import Series, Summary

_COLOURS = "#1f66ad", "#d4700f"
_STYLE: Any = {
    "text.parse_math": False,
    "font.size": 9,
    "svg.fonttype": "path",
    "axes.grid": True,
    "grid.alpha": 0.25,
    "lines.linewidth": 0.9,
}
_NOISE = {"color": "0.45", "linestyle": ":", "linewidth": 1.4, "label": "the tracker's own noise"}


class Plot(NamedTuple):
    title: str
    caption: str
    svg: bytes


def plots_of(summary: Summary) -> Iterator[Plot]:
    with rc_context(_STYLE):
        yield _position(summary)
        yield _light(summary)
        for name, envelope in summary.mirrors.items():
            yield _mirror(summary, name, envelope)
        if series := max(summary.series, key=lambda each: each.count, default=None):
            yield from _spectrum(summary, series)
            yield from _allan(summary, series)


def curves(summary: Summary, values: Any) -> dict[str, Any]:
    """From a series' columns: the mean over the axes, with the loop and without it."""
    dims = summary.settings.detector.dims
    held, free = values[:, :dims].mean(axis=1), values[:, 2 : 2 + dims].mean(axis=1)
    return (
        {"with the loop": held, "without the loop": free}
        if np.isfinite(held).any()
        else {"the beam": free}
    )


def _position(summary: Summary) -> Plot:
    (scale, unit), settings = summary.settings.detector.units, summary.settings
    panels = [(axis, f"{'xy'[axis]} ({unit})", scale) for axis in range(settings.detector.dims)]
    panels += [(2, "angle (mrad)", 1e3)] * settings.spot.field
    figure = _figure(1.35 * len(panels) + 0.5)
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for panel, (column, label, factor) in zip(axes, panels, strict=True):
        _over_time(panel, summary, summary.places, {column: None}, factor)
        panel.set_ylabel(label)
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.label_outer()
    caption = "The line is the mean, and the band its extremes. A gap is a time with no lock."
    return Plot("Position", caption, _svg(figure))


def _light(summary: Summary) -> Plot:
    figure = _figure(2.3)
    for column, (panel, name) in enumerate(
        zip(figure.subplots(2, sharex=True), ("spot", "background"), strict=True)
    ):
        _over_time(panel, summary, summary.light, {column: None})
        panel.set(ylabel=name, ylim=(0, 1.1 * panel.get_ylim()[1]))
        panel.label_outer()
    return Plot(
        "Light", "Photons a second, or a camera's own units if its gain is unknown.", _svg(figure)
    )


def _mirror(summary: Summary, name: str, envelope: Envelope) -> Plot:
    panel = (figure := _figure(1.9)).subplots()
    _over_time(panel, summary, envelope, {0: "u", 1: "v"})
    panel.set(ylabel="% of its range", ylim=(-3, 103))
    panel.legend(loc="upper right", ncols=2)
    title = f"The mirror {name}" if summary.settings.mirrors else "The mirror"
    return Plot(title, "At 0% or 100% it cannot follow the beam any further.", _svg(figure))


def _spectrum(summary: Summary, series: Series) -> Iterator[Plot]:
    (hertz, density), (scale, unit) = series.spectrum.result(), summary.settings.detector.units
    if (density > 0).any():
        panel = _log_log(hertz, curves(summary, density * scale**2), "Hz", f"{unit}²/Hz")
        panel.axhline(2 * summary.bars.mean[1] * scale**2, **_NOISE)
        panel.legend()
        caption = (
            "The one-sided density per axis. Only what stands above the dotted line is measured "
            "motion. Below it the tracker mostly predicts, and the true motion may be larger."
        )
        yield Plot("Spectrum", caption, _svg(panel.figure))


def _allan(summary: Summary, series: Series) -> Iterator[Plot]:
    (seconds, deviations), (scale, unit) = series.allan.result(), summary.settings.detector.units
    if (deviations > 0).any():
        lines = {
            name: scale * np.sqrt(each) for name, each in curves(summary, deviations**2).items()
        }
        panel = _log_log(seconds, lines, "seconds averaged over", unit, marker=".")
        panel.plot(seconds, scale * np.sqrt(summary.bars.mean[1] / seconds), **_NOISE)
        panel.legend()
        caption = (
            "How much the position changes from one average to the next, per axis. A curve on "
            "or below the dotted line shows no motion that these photons could measure."
        )
        yield Plot("Allan deviation", caption, _svg(panel.figure))


def _log_log(x: Any, lines: dict[str, Any], xlabel: str, ylabel: str, **style: Any) -> Any:
    panel = _figure(2.7).subplots()
    for colour, (name, values) in zip(_COLOURS, lines.items(), strict=False):
        panel.loglog(x, values, color=colour, label=name, **style)
    panel.set(xlabel=xlabel, ylabel=ylabel)
    # The usual labels of a logarithmic axis are written as mathematics, which is off here.
    for axis in panel.xaxis, panel.yaxis:
        axis.set_major_formatter(lambda value, _: f"{value:g}")
        axis.set_minor_formatter(lambda *_: "")
    return panel


def _over_time(
    panel: Any,
    summary: Summary,
    envelope: Envelope,
    columns: dict[int, str | None],
    scale: float = 1.0,
) -> None:
    when, least, mean, most = envelope.result()
    ends = np.array([summary.began, max(summary.ended, summary.began + 1e-3)])
    if summary.has_time_of_day:
        zone = local_time(summary.began).tzinfo
        when, ends = when / 86_400, ends / 86_400
        panel.xaxis.set_major_locator(locator := dates.AutoDateLocator(tz=zone))
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    else:
        panel.set_xlabel("seconds on the detector's clock")
    for colour, (column, label) in zip(_COLOURS, columns.items(), strict=False):
        panel.fill_between(
            when,
            scale * least[:, column],
            scale * most[:, column],
            color=colour,
            alpha=0.25,
            linewidth=0,
        )
        panel.plot(when, scale * mean[:, column], color=colour, label=label)
    panel.set_xlim(*ends)


def _figure(height: float) -> Figure:
    return Figure(figsize=(8, height), layout="constrained")


def _svg(figure: Any) -> bytes:
    figure.savefig(file := io.BytesIO(), format="svg", metadata={"Date": None})
    return file.getvalue()
