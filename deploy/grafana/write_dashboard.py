"""Write the dashboard with Grafana's own builders: `make dashboard`."""

import json
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, statetimeline, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.common import DataSourceRef, LegendDisplayMode, VisibilityMode

FILE = Path(__file__).parent / "dashboards" / "photonlock.json"
IMPORTABLE = Path(__file__).parents[2] / "service/web/grafana.json"
SOURCE = DataSourceRef(type_val="prometheus", uid="prometheus")
CHOSEN = 'instance=~"$instance"'


def gauge(name: str) -> str:
    return f"photonlock_{name}{{{CHOSEN}}}"


def rate(name: str) -> str:
    return f"rate({gauge(name)}[$__rate_interval])"


def latency(quantile: float, name: str = "latency") -> str:
    return f"histogram_quantile({quantile}, {rate(f'{name}_seconds_bucket')})"


def query(expression: str, legend: str = "", name: str = "A") -> prometheus.Dataquery:
    legend = f"{{{{instance}}}} {{{{beam}}}}{{{{mirror}}}} {legend}".strip()
    return prometheus.Dataquery().expr(expression).legend_format(legend).ref_id(name).range()


def timeline(title: str, expression: str, *states: tuple[str, str]) -> statetimeline.Panel:
    """`expression` gives an index into `states`, each a text and a colour."""
    names = {
        str(index): model.ValueMappingResult(text=text, color=colour, index=index)
        for index, (text, colour) in enumerate(states)
    }
    return (
        statetimeline.Panel()
        .title(title)
        .datasource(SOURCE)
        .with_target(query(expression))
        .mappings([model.ValueMap(options=names)])
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.FIXED))
        .span(6)
        .height(5)
    )


def index_of(name: str, label: str, *values: str) -> str:
    terms = (
        f'{index} * (photonlock_{name}{{{CHOSEN}, {label}="{value}"}} == 1)'
        for index, value in enumerate(values)
    )
    return f"max by (instance, beam) ({' or '.join(terms)})"


def plot(title: str, unit: str, curves: dict[str, str]) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True).display_mode(LegendDisplayMode.LIST)
    panel = timeseries.Panel().title(title).datasource(SOURCE).unit(unit).span(8).height(8)
    for name, (label, expression) in zip("ABCDEF", curves.items(), strict=False):
        panel.with_target(query(expression, label, name))
    return panel.legend(legend).show_points(VisibilityMode.NEVER)


def text() -> str:
    pixels, position = "suffix: px", gauge("position_pixels")
    panels = [
        timeline(
            "Service",
            f"up{{{CHOSEN}}} + ({gauge('ready')} or 0 * up)",
            ("down", "red"),
            ("not ready", "yellow"),
            ("ready", "green"),
        ),
        timeline(
            "Lock",
            index_of("state", "state", "searching", "coasting", "locked"),
            ("searching", "red"),
            ("coasting", "yellow"),
            ("locked", "green"),
        ),
        timeline(
            "Loop",
            f"3 * max by (instance) ({gauge('loop_fault')} == 1) or "
            + index_of("control_mode", "mode", "off", "advise", "closed"),
            ("off", "gray"),
            ("advise", "blue"),
            ("closed", "green"),
            ("opened by a fault", "red"),
        ),
        timeline("Mirror", gauge("at_limit"), ("within range", "green"), ("at its limit", "red")),
        plot("Position", pixels, {"{{axis}}": position}),
        plot(
            "Offset from target",
            pixels,
            {"{{axis}}": f"{position} - {gauge('target_pixels')}", "RMS": gauge("residual_pixels")},
        ),
        plot("Uncertainty (RMS)", pixels, {"{{axis}}": gauge("position_sigma_pixels")}),
        plot(
            "Light",
            "cps",
            {name: gauge(f"{name}_rate_hertz") for name in ("signal", "background")},
        ),
        plot("Vibration frequency", "hertz", {"line {{line}}": gauge("vibration_frequency_hertz")}),
        plot("Vibration (RMS)", pixels, {"line {{line}}": gauge("vibration_rms_pixels")}),
        plot("Vibration lines", "none", {"": gauge("vibration_lines")}),
        plot("Mirror command", "none", {"{{axis}}": gauge("command")}),
        plot("Latency", "s", {"median": latency(0.5), "99%": latency(0.99)}),
        plot(
            "Packet to command",
            "s",
            {
                label: latency(quantile, "command_latency")
                for label, quantile in (("median", 0.5), ("99%", 0.99), ("99.9%", 0.999))
            },
        ),
        plot(
            "Events",
            "cps",
            {name: rate(f"events_{name}_total") for name in ("received", "processed")},
        ),
        plot(
            "Dropped and lost",
            "cps",
            {"{{reason}}": rate("events_dropped_total"), "lost": rate("events_lost_total")},
        ),
        plot("Ring in use", "percentunit", {"": gauge("ring_fill_ratio")}),
        plot("Since the newest event", "s", {"": gauge("source_silent_seconds")}),
        plot("Since the start", "none", {n: gauge(f"{n}_total") for n in ("locks", "knocks")}),
        plot("Subscribers", "none", {"": gauge("subscribers")}),
    ]
    trackers = (
        dashboard.QueryVariable("instance")
        .label("Tracker")
        .datasource(SOURCE)
        .query("label_values(photonlock_ready, instance)")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .current(model.VariableOption(text="All", value="$__all"))
        .multi(True)
        .include_all(True)
    )
    board = dashboard.Dashboard("photonlock").uid("photonlock").with_variable(trackers)
    board.refresh("5s").time("now-15m", "now").tooltip(model.DashboardCursorSync.CROSSHAIR)
    for number, panel in enumerate(panels, 1):
        board.with_panel(panel.id(number))
    return JSONEncoder(sort_keys=True, indent=2).encode(board.build()) + "\n"


def importable() -> str:
    """On import, Grafana asks for a value for each of `__inputs`."""
    board = json.loads(text().replace('"uid": "prometheus"', '"uid": "${DS_PROMETHEUS}"'))
    source = {"name": "DS_PROMETHEUS", "label": "Prometheus", "type": "datasource"}
    source |= {"pluginId": "prometheus", "pluginName": "Prometheus"}
    return json.dumps({"__inputs": [source], **board}, separators=(",", ":")) + "\n"


if __name__ == "__main__":
    FILE.write_text(text(), encoding="utf-8")
    IMPORTABLE.write_text(importable(), encoding="utf-8")
