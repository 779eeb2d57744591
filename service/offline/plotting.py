"""A picture of a track."""

from pathlib import Path

import numpy as np

from ...core.errors import PhotonlockError
from ...core.estimates import ESTIMATE, Estimates, State
from ...core.events import SECOND
from ...hardware.formats.writing import replacing

_MOST_ROWS = 8000
_FORMATS = ("png", "svg", "pdf")


def picture_format(path: Path) -> str:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise PhotonlockError(f"cannot draw {path}: name it .png, .svg or .pdf")
    return kind


class TrackPlot:
    """Keeps an even sample of the rows, so that memory does not grow with the recording."""

    def __init__(self, path: Path, title: str) -> None:
        self._path, self._format, self._title = path, picture_format(path), title
        if not path.parent.is_dir():
            raise PhotonlockError(f"cannot write {path}: there is no folder {path.parent}")
        self._rows = np.empty(0, ESTIMATE)
        self._stride, self._seen = 1, 0

    def write(self, rows: Estimates) -> None:
        self._rows = np.concatenate([self._rows, rows[-self._seen % self._stride :: self._stride]])
        self._seen += len(rows)
        while len(self._rows) > _MOST_ROWS:
            self._rows, self._stride = self._rows[::2], self._stride * 2

    def save(self) -> None:
        from matplotlib.figure import Figure

        rows = self._rows
        origin = int(rows["t"][0]) // SECOND if len(rows) else 0
        t = (rows["t"] - origin * SECOND) / SECOND
        figure = Figure(figsize=(12, 6.5), layout="constrained")
        figure.suptitle(self._title, parse_math=False)
        panels = figure.subplot_mosaic("xxp;yyp;rrp")
        for axis in "xy":
            band = 2 * np.sqrt(rows[f"var_{axis}"])
            panel = panels[axis]
            panel.plot(t, rows[axis], linewidth=0.8, label="estimate")
            panel.fill_between(t, rows[axis] - band, rows[axis] + band, alpha=0.25, label="±2 σ")
            panel.set(ylabel=f"{axis} (px)")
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
        panels["p"].set(xlabel="x (px)", ylabel="y (px)")
        panels["p"].set_aspect("equal", adjustable="datalim")
        with replacing(self._path) as file:
            figure.savefig(file, format=self._format, dpi=110)
