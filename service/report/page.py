"""The report as one HTML page. Every text passes through `_tag`, so that a name stays text."""

import base64
import html
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ...hardware.wire.time_of_day import local_time
from .figures import Plot, curves, plots_of
from .summary import Summary
from .timeline import Timeline, duration

_HEAD = Path(__file__).with_name("head.html").read_text(encoding="utf-8")


class _Html(str):
    """Markup, which needs no escaping."""


def _tag(name: str, *parts: str) -> _Html:
    inside = "".join(part if isinstance(part, _Html) else html.escape(part) for part in parts)
    return _Html(f"<{name}>{inside}</{name}>\n")


def page(name: str, summaries: Sequence[Summary], timeline: Timeline) -> bytes:
    first, title = summaries[0], f"Beam stability: {name}"
    parts = [_tag("title", title), _tag("h1", title), _tag("p", _overview(first, timeline))]
    for summary in summaries:
        parts += [_tag("h2", f"The beam {summary.name}")] if summary.name else []
        parts += _headline(summary)
    for summary in summaries:
        parts += [_figure(summary.prefix, plot) for plot in plots_of(summary)]
        parts += _allan_table(summary)
    rows = [(_moment(first, each.when), each.kind, each.text) for each in sorted(timeline.entries)]
    parts += [_tag("h2", "Timeline")]
    parts += [_table(("when", "what", "details"), rows) if rows else _tag("p", "Nothing happened.")]
    for kind, count in timeline.left_out.items():
        parts += [
            _tag(
                "p",
                f"{count:,} later entries of the kind “{kind}” are left out. "
                "Use --from and --to to see them.",
            )
        ]
    return (_HEAD + "".join(parts) + "</html>\n").encode(errors="replace")


def _overview(summary: Summary, timeline: Timeline) -> str:
    began, ended = (_moment(summary, at) for at in (summary.began, summary.ended))
    zone = (
        f" ({local_time(summary.began):UTC%z})"
        if summary.has_time_of_day
        else " on the detector's clock"
    )
    counts = {
        "lost lock": "lost lock",
        "fault": "fault",
        "limit": "stop at a mirror's limit",
        "restart": "restart",
        "gap": "loss of input",
    }
    plural = {
        "stop at a mirror's limit": "stops at a mirror's limit",
        "loss of input": "losses of input",
    }
    length = duration(summary.ended - summary.began)
    said = [
        f"{count:,} {words if count == 1 else plural.get(words, words + 's')}"
        for kind, words in counts.items()
        if (count := timeline.counts[kind])
    ]
    news = (
        f"The timeline at the end has {' and '.join(said)}."
        if said
        else "There was no lost lock, fault or restart."
    )
    return f"This covers {length}, from {began} to {ended}{zone}. {news}"


def _headline(summary: Summary) -> list[_Html]:
    (scale, unit), dims = summary.settings.detector.units, summary.settings.detector.dims
    if not summary.locked:
        return [_tag("p", "No spot was found, so nothing can be said of its motion.")]
    is_held = summary.misses.count > 0
    moments = summary.misses if is_held else summary.whole
    about = np.zeros(2) if is_held else moments.mean
    rms = math.sqrt(np.mean((moments.variance + (moments.mean - about) ** 2)[:dims]))
    peak = np.max(np.abs([moments.least - about, moments.most - about])[:, :dims])
    per, length = next(
        (u, n) for u, n in (("h", 3600), ("min", 60), ("s", 1)) if summary.seconds > n or n == 1
    )
    drift = float(np.linalg.norm(summary.drift[:dims])) * scale * length
    share = math.floor(1000 * summary.locked / summary.rows) / 10
    figures = {
        "RMS error": f"{_number(rms * scale)} {unit}",
        "Peak error": f"{_number(peak * scale)} {unit}",
        "Locked": f"{share:g}%",
        "Drift": f"{_number(drift)} {unit}/{per}",
    }
    origin = (
        f"from the target, while the loop held it ({moments.count / summary.rows:.0%} of the time)"
        if is_held
        else "from its mean position, since no loop held it"
    )
    words = (
        f"The errors are the spot's distance {origin}. Both are per axis. The drift is the beam's "
        "own straight-line trend, before any mirror corrects it. At each moment the tracker knew "
        f"the position to {_number(math.sqrt(summary.bars.mean[0]) * scale)} {unit} RMS. Quick "
        "motion that is smaller than that is not seen, and adds to the true error."
    )
    words += " The position is that of a whole field of sources." * summary.settings.spot.field
    cards = (_tag("div", _tag("dt", name), _tag("dd", value)) for name, value in figures.items())
    return [_tag("dl", *cards), _tag("p", words)]


def _allan_table(summary: Summary) -> list[_Html]:
    if not (series := max(summary.series, key=lambda each: each.count, default=None)):
        return []
    (seconds, deviations), (scale, unit) = series.allan.result(), summary.settings.detector.units
    columns = {
        f"{name} ({unit})": scale * np.sqrt(each)
        for name, each in curves(summary, deviations**2).items()
    }
    rows = (map(_number, row) for row in zip(seconds, *columns.values(), strict=True))
    table = _table(("seconds", *columns), rows)
    return [
        _tag("details", _tag("summary", f"{summary.prefix}The Allan deviation in figures"), table)
    ]


def _figure(prefix: str, plot: Plot) -> _Html:
    title, data = prefix + plot.title, base64.b64encode(plot.svg).decode()
    image = _Html(f'<img alt="{html.escape(title)}" src="data:image/svg+xml;base64,{data}">')
    return _tag("figure", _tag("h3", title), image, _tag("figcaption", plot.caption))


def _table(heads: Iterable[str], rows: Iterable[Iterable[str]]) -> _Html:
    lines = (_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows)
    return _tag("table", _tag("tr", *(_tag("th", head) for head in heads)), *lines)


def _moment(summary: Summary, when: float) -> str:
    return f"{local_time(when):%Y-%m-%d %H:%M:%S}" if summary.has_time_of_day else f"{when:.2f} s"


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}" if math.isfinite(value) else "–"
