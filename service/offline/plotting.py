"""Pictures of a track, and of the spot and its spectrum."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...core.arrays import Floats
from ...core.errors import PhotonlockError
from ...core.estimates import ESTIMATE, Estimates, State
from ...core.events import SECOND
from ...core.learning.picture import rendered
from ...core.learning.whittle import MotionFit
from ...core.model.mixture import Mixture
from ...hardware.formats.writing import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 8000
Units = tuple[float, str]
_PIXELS = 1.0, "px"
_FORMATS = ("png", "svg", "pdf")


def picture_format(path: Path) -> str:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise PhotonlockError(f"cannot draw {path}: name it .png, .svg or .pdf")
    return kind


class _Plot:
    def __init__(self, path: Path, title: str) -> None:
        self._path, self._format, self._title = path, picture_format(path), title
        if not path.parent.is_dir():
            raise PhotonlockError(f"cannot write {path}: there is no folder {path.parent}")

    @contextmanager
    def _drawing(self) -> Iterator["Figure"]:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(12, 6.5), layout="constrained")
        figure.suptitle(self._title, parse_math=False)
        yield figure
        with replacing(self._path) as file:
            figure.savefig(file, format=self._format, dpi=110)


class SpotPlot(_Plot):
    def save(self, spot: Mixture | None, fit: MotionFit | None, units: Units = _PIXELS) -> None:
        with self._drawing() as figure:
            left, right = figure.subplots(1, 2, width_ratios=(1, 2))
            if spot is not None:
                _draw_spot(left, rendered(spot), units)
            right.set(xlabel="Hz", ylabel=f"{units[1]}²/Hz", xscale="log", yscale="log")
            if fit is None:
                right.set_title("No spot was followed for long enough to show a spectrum")
            else:
                _draw_spectrum(right, fit, units)


def _draw_spot(panel: "Axes", image: Floats, units: Units) -> None:
    down, across = np.multiply(image.shape, units[0] / 2)
    panel.set(title="The spot, about its x, y", xlabel=units[1])
    if len(image) == 1:
        panel.plot((np.arange(image.size) + 0.5) * units[0] - across, image[0])
    else:
        panel.imshow(np.sqrt(image), "magma", extent=(-across, across, down, -down))
        panel.plot(0, 0, "c+")


def _draw_spectrum(panel: "Axes", fit: MotionFit, units: Units) -> None:
    scale, floor = units[0] ** 2, fit.floor * units[0] ** 2
    lines, dims = fit.dynamics.lines, fit.spectrum.dims
    hertz, density = fit.spectrum.to_show(lines)
    fitted = 2 * scale * fit.density(2 * np.pi * hertz, fit.values)[0][:dims].mean(axis=0)
    for axis, values in zip("xy", density, strict=False):
        panel.plot(hertz, scale * values, linewidth=0.8, label=axis)
    panel.plot(hertz, fitted, "k", linewidth=1, label="fit")
    panel.axhline(2 * floor.mean(), color="grey", linestyle=":", label="photon noise")
    for line in lines:
        text = f" {line.frequency:.4g} Hz, {line.rms_over(dims) * units[0]:.2g} {units[1]}"
        panel.annotate(text, (line.frequency, np.interp(line.frequency, hertz, fitted)))
    panel.set_ylim(bottom=floor.min() / 5)
    panel.legend(loc="upper right")


class TrackPlot(_Plot):
    """Keeps an even sample of the rows, so that memory does not grow with the recording."""

    def __init__(self, path: Path, title: str) -> None:
        super().__init__(path, title)
        self._rows = np.empty(0, ESTIMATE)
        self._stride, self._seen = 1, 0

    def write(self, rows: Estimates) -> None:
        picked = rows[-self._seen % self._stride :: self._stride]
        self._rows = np.concatenate(
            [self._rows, picked[list(ESTIMATE.names or ())].astype(ESTIMATE)]
        )
        self._seen += len(rows)
        while len(self._rows) > _MOST_ROWS:
            self._rows, self._stride = self._rows[::2], self._stride * 2

    def save(self, units: Units = _PIXELS) -> None:
        with self._drawing() as figure:
            self._draw(figure, *units)

    def _draw(self, figure: "Figure", scale: float, unit: str) -> None:
        rows = self._rows.copy()
        for name, power in ("x", 1), ("y", 1), ("var_x", 2), ("var_y", 2):
            rows[name] *= scale**power
        origin = int(rows["t"][0]) // SECOND if len(rows) else 0
        t = (rows["t"] - origin * SECOND) / SECOND
        panels = figure.subplot_mosaic("xxp;yyp;rrp")
        for axis in "xy":
            band = 2 * np.sqrt(rows[f"var_{axis}"])
            panel = panels[axis]
            panel.plot(t, rows[axis], linewidth=0.8, label="estimate")
            panel.fill_between(t, rows[axis] - band, rows[axis] + band, alpha=0.25, label="±2 σ")
            panel.set(ylabel=f"{axis} ({unit})")
            panel.sharex(panels["r"])
            for state, colour in ((State.COASTING, "orange"), (State.SEARCHING, "grey")):
                if (during := rows["state"] == state).any():
                    style = {"color": colour, "alpha": 0.2, "linewidth": 0, "label": str(state)}
                    panel.fill_between(
                        t, 0, 1, during, transform=panel.get_xaxis_transform(), **style
                    )
        panels["x"].legend(loc="upper right", ncols=4, fontsize="small")
        for name in ("signal", "background"):
            panels["r"].plot(t, rows[f"{name}_rate"], linewidth=0.8, label=name)
        panels["r"].set(xlabel=f"t − {origin} s" if origin else "t (s)", ylabel="events/s")
        panels["r"].set_ylim(bottom=0)
        panels["r"].legend(loc="upper right", ncols=2, fontsize="small")
        panels["p"].plot(rows["x"], rows["y"], linewidth=0.6)
        panels["p"].set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
        panels["p"].set_aspect("equal", adjustable="datalim")
