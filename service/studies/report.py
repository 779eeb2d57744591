"""A sweep as a table, a CSV file and a plot."""

import csv
import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ...hardware.formats.writing import replacing
from .results import Quantity, Sweep

_MARKERS = "osD^vP"


def as_text(sweep: Sweep) -> str:
    """Markdown, padded so that it also reads well in a terminal."""
    tables = [f"{each.label}:\n\n{_table(sweep, each)}" for each in sweep.quantities]
    notes = ["\n".join(sweep.notes)] if sweep.notes else []
    return "\n\n".join([f"## {sweep.title}", *tables, *notes]) + "\n"


def _table(sweep: Sweep, quantity: Quantity) -> str:
    columns = [[sweep.parameter, *_point_names(sweep)]]
    columns += [[method, *map(str, figures)] for method, figures in quantity.series.items()]
    padded = []
    for heading, *cells in columns:
        width = max(map(len, [heading, *cells]))
        padded.append([cell.rjust(width) for cell in (heading, "-" * width, *cells)])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*padded, strict=True))


def _point_names(sweep: Sweep) -> list[str]:
    return [point if isinstance(point, str) else f"{point:g}" for point in sweep.points]


def write_csv(sweep: Sweep, path: Path) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([sweep.parameter, "method", "quantity", "value", "standard_error"])
    for quantity in sweep.quantities:
        for method, figures in quantity.series.items():
            for point, figure in zip(_point_names(sweep), figures, strict=True):
                writer.writerow([point, method, quantity.label, *(f"{x:.6g}" for x in figure)])
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def write_plot(sweep: Sweep, path: Path) -> None:
    count = len(sweep.quantities)
    figure = Figure(figsize=(2 + 4.5 * count, 5), layout="constrained")
    figure.suptitle(f"{sweep.title} (±1 standard error)")
    methods = list(dict.fromkeys(method for each in sweep.quantities for method in each.series))
    legend = {}
    for number, quantity in enumerate(sweep.quantities, 1):
        panel = figure.add_subplot(1, count, number)
        draw = _draw_bars if isinstance(sweep.points[0], str) else _draw_curves
        draw(panel, sweep, quantity, methods)
        _label(panel, sweep, quantity)
        handles, labels = panel.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    columns = len(legend) if count > 2 else 2
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=columns)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=100)


def _draw_curves(panel: Axes, sweep: Sweep, quantity: Quantity, methods: list[str]) -> None:
    for method, figures in quantity.series.items():
        values, errors = np.transpose(figures)
        style = methods.index(method)
        panel.errorbar(
            sweep.points,
            values,
            errors,
            label=method,
            color=f"C{style}",
            marker=_MARKERS[style % len(_MARKERS)],
            fillstyle="none",
            linewidth=1,
            capsize=2,
        )
    panel.set_xscale("log" if sweep.logarithmic else "linear")


def _draw_bars(panel: Axes, sweep: Sweep, quantity: Quantity, methods: list[str]) -> None:
    places, width = np.arange(len(sweep.points)), 0.8 / len(quantity.series)
    for number, (method, figures) in enumerate(quantity.series.items()):
        values, errors = np.transpose(figures)
        centres, colour = places - 0.4 + (number + 0.5) * width, f"C{methods.index(method)}"
        panel.bar(centres, values, width, yerr=errors, label=method, color=colour, capsize=2)
    panel.set_xticks(places, _point_names(sweep))


def _label(panel: Axes, sweep: Sweep, quantity: Quantity) -> None:
    panel.set(xlabel=sweep.parameter, ylabel=quantity.label, axisbelow=True)
    panel.grid(alpha=0.3)
    if quantity.ideal is not None:
        panel.axhline(quantity.ideal, color="grey", linestyle="--", linewidth=0.8)
    values = [figure.value for figures in quantity.series.values() for figure in figures]
    if min(values) > 0 and max(values) > 20 * min(values):
        panel.set_yscale("log")
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=20))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter(NullFormatter())
