"""Prometheus metrics, made afresh for each scrape."""

import asyncio
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from ...core.estimates import State
from ...hardware.source import SKIP_REASONS
from ..engine.link import LATENCY_BUCKETS


@dataclass
class Scrape(Collector):
    """`beams` has each one's estimate and status, and `mirrors` each one's status.

    They are empty while the tracking process is not ready. On a bench, their names become labels.
    """

    beams: dict[str, tuple[dict[str, Any], dict[str, Any] | None]]
    mirrors: dict[str, dict[str, Any]]
    is_bench: bool
    subscribers: int
    publishing: Sequence[dict[str, Any]] = ()

    def collect(self) -> Iterator[Metric]:
        yield _gauge("ready", "1 once the tracker is running", bool(self.beams))
        yield _gauge("subscribers", "Open websockets", self.subscribers)
        yield _gauge("web_tasks", "asyncio tasks in the web process", len(asyncio.all_tasks()))
        if self.publishing:
            sent, unsent = (
                {p["to"]: p[key] for p in self.publishing} for key in ("sent", "unsent")
            )
            yield _counter("published", "Messages sent by service.publish", sent, "to")
            yield _counter("unpublished", "Those that could not be", unsent, "to")
        for status in list(self.mirrors.values())[:1]:
            unsaved = sum(file["unsaved"] for file in status["files"])
            yield _counter(
                "unsaved", "Events and rows that could not be written to a file", unsaved
            )
            modes = {
                mode: status["control"]["mode"] == mode for mode in ("advise", "closed", "off")
            }
            yield _gauge("control_mode", "1 for the present mode", modes, "mode")
        yield from self._labelled("beam", {name: _beam(*each) for name, each in self.beams.items()})
        yield from self._labelled(
            "mirror", {name: _mirror(each) for name, each in self.mirrors.items()}
        )

    def _labelled(self, label: str, parts: dict[str, Iterator[Metric]]) -> Iterable[Metric]:
        """One family for each name, with the samples of every part."""
        families = dict[str, Metric]()
        for name, metrics in parts.items():
            for metric in metrics:
                more = {label: name} if self.is_bench else {}
                samples, metric.samples = metric.samples, []
                family = families.setdefault(metric.name, metric)
                family.samples += [each._replace(labels=each.labels | more) for each in samples]
        return families.values()


def _beam(estimate: dict[str, Any], status: dict[str, Any] | None) -> Iterator[Metric]:
    yield from _estimate(estimate)
    if status is None:
        return
    yield from _accounting(status)
    yield from _learner(status["learner"])
    yield from _vibration(status["lines"])
    if field := status.get("field"):
        counts = {"yes": field["in_use"], "no": field["sources"] - field["in_use"]}
        yield _gauge("field_sources", "The sources of a field that are lit", counts, "in_use")
    control = status["control"]
    yield _gauge(
        "target_pixels", "The target", dict(zip("xy", control["target"], strict=True)), "axis"
    )
    if control["residual"] is not None:
        meaning = "The spot's RMS distance from the target per axis, over about a second"
        yield _gauge("residual_pixels", meaning, control["residual"])
    meaning = "From an event's arrival to the estimate that includes it"
    yield _histogram("latency", meaning, status["latency_counts"], status["latency"]["seconds"])


def _accounting(status: dict[str, Any]) -> Iterator[Metric]:
    events, ring = status["events"], status["ring"]
    yield _counter("events_received", "Events that arrived", events["received"])
    yield _counter("events_processed", "Events that the tracker took in", events["processed"])
    # `increase` cannot see the first burst of a counter that had no sample before it.
    dropped = dict.fromkeys(SKIP_REASONS, 0) | events["dropped"]
    yield _counter("events_dropped", "Events skipped, by reason", dropped, "reason")
    yield _counter("events_lost", "Events that were sent but never arrived", events["lost"])
    yield _gauge("source_silent_seconds", "Since the newest event", status["quiet_seconds"])
    yield _counter("knocks", "Jumps that were followed", status["knocks"])
    yield _counter("locks", "Times that a lock has begun", status["locks"])
    yield _gauge("hot_pixels", "Hot pixels found and masked", len(status["hot_pixels"]))
    yield _gauge("ring_fill_ratio", "Share of the ring in use", ring["fill"] / ring["capacity"])


def _learner(learner: dict[str, int]) -> Iterator[Metric]:
    yield _counter("learner_jobs", "Searches and fits that were asked for", learner["asked"])
    yield _counter("learner_jobs_late", "Those that were not ready when due", learner["late"])
    yield _counter("learner_jobs_failed", "Those that raised, hung or died", learner["failed"])
    yield _counter("learner_restarts", "Restarts of the learner's process", learner["restarts"])


def _vibration(lines: list[dict[str, float]]) -> Iterator[Metric]:
    yield _gauge("vibration_lines", "Vibration lines that are being followed", len(lines))
    hertz, pixels = (
        {str(number): line[key] for number, line in enumerate(lines, 1)}
        for key in ("frequency", "rms")
    )
    yield _gauge("vibration_frequency_hertz", "Their frequencies, lowest first", hertz, "line")
    yield _gauge("vibration_rms_pixels", "Their RMS per axis", pixels, "line")


def _mirror(status: dict[str, Any]) -> Iterator[Metric]:
    control = status["control"]
    if control["command"]:
        command = dict(zip("uv", control["command"], strict=True))
        yield _gauge("command", "The newest mirror command", command, "axis")
    yield _gauge(
        "at_limit", "1 while the loop needs more than the mirror's range", control["at_limit"]
    )
    yield _counter("commands", "Commands computed", control["commands"])
    opened = control["openings"]
    yield _counter("loop_opened", "Times that the loop opened by itself", opened, "reason")
    fault = {reason: reason == control["fault_reason"] for reason in opened}
    yield _gauge("loop_fault", "1 from then until it is closed again", fault, "reason")
    failed = control["actuator"]["failed"] if control["actuator"] else 0
    yield _counter("actuator_failures", "Commands that could not be sent", failed)
    commands = status["command_timing"]
    meaning = "From a packet's arrival to the first command that includes it"
    yield _histogram("command_latency", meaning, commands["counts"], commands["seconds"])
    meaning = "Commands that followed their packet with no Python in between"
    yield _counter("compiled_commands", meaning, commands["compiled"])


def _histogram(name: str, meaning: str, counts: list[int], seconds: float) -> Metric:
    bounds = [*map(str, LATENCY_BUCKETS), "+Inf"]
    return HistogramMetricFamily(
        f"photonlock_{name}_seconds",
        meaning,
        buckets=list(zip(bounds, itertools.accumulate(counts), strict=True)),
        sum_value=seconds,
    )


def _estimate(estimate: dict[str, Any]) -> Iterator[Metric]:
    states = {str(state): estimate["state"] == str(state) for state in State}
    yield _gauge("state", "1 for the present lock state", states, "state")
    if estimate["x"] is not None:
        position = {axis: estimate[axis] for axis in "xy"}
        spread = {axis: estimate[f"var_{axis}"] ** 0.5 for axis in "xy"}
        yield _gauge("position_pixels", "The spot's estimated place", position, "axis")
        yield _gauge("position_sigma_pixels", "Its RMS uncertainty", spread, "axis")
    if (angle := estimate.get("angle")) is not None:
        yield _gauge("angle_radians", "The field's turn, from x towards y", angle)
        yield _gauge("angle_sigma_radians", "Its RMS uncertainty", estimate["var_angle"] ** 0.5)
    for name in ("signal", "background"):
        if (rate := estimate[f"{name}_rate"]) is not None:
            yield _gauge(f"{name}_rate_hertz", f"The {name} rate in force", rate)


def _gauge(name: str, meaning: str, value: Any, label: str | None = None) -> Metric:
    return _family(GaugeMetricFamily, name, meaning, value, label)


def _counter(name: str, meaning: str, value: Any, label: str | None = None) -> Metric:
    return _family(CounterMetricFamily, name, meaning, value, label)


def _family(kind: Any, name: str, meaning: str, value: Any, label: str | None) -> Metric:
    """With a `label`, `value` maps each of the label's values to a number."""
    if label is None:
        return kind(f"photonlock_{name}", meaning, value=float(value))
    family = kind(f"photonlock_{name}", meaning, labels=[label])
    for key, number in value.items():
        family.add_metric([key], float(number))
    return family
