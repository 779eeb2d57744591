// Everything that the page says in words and figures.

import { compact, duration, fixed, sigma } from "./format.js";
import { verdictOf } from "./verdict.js";

const element = (id) => document.getElementById(id);
let shownNotices = "";

// Unchanged text is left alone, so that it can be selected and is not announced again.
export function write(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

export function showReadouts(model) {
  document.body.toggleAttribute("data-line", model.isLine);
  for (const unit of document.querySelectorAll(".unit")) if (unit.textContent !== model.unit) unit.textContent = model.unit;
  showState(model);
  showVerdict(model);
  if (model.estimate) showEstimate(model);
  if (model.status) {
    showCounters(model);
    showNotices(model.status);
    showField(model);
    showBench(model.status);
  }
  if (model.image) {
    const { seconds, bin } = model.image;
    write("exposure", `last ${duration(seconds)} · ${bin} px bins`);
  }
}

function showState({ staleness, estimate }) {
  const state = staleness ? "stale" : estimate.state;
  const text = estimate ? state : "no data";
  document.body.toggleAttribute("data-stale", Boolean(staleness));
  document.title = `${text} · photonlock`;
  element("stale").hidden = !staleness;
  element("state").dataset.state = state;
  write("stale", staleness ?? "");
  write("state", text);
}

function showVerdict(model) {
  const [tone, ...texts] = verdictOf(model);
  element("verdict").dataset.tone = tone;
  ["is-held", "how-well", "advice"].forEach((id, index) => write(id, texts[index]));
}

function showEstimate(model) {
  const { estimate, target, isLine, scale, unit } = model;
  // Enough to show the error bar's first digit.
  const digits = Math.min(Math.max(Math.ceil(-Math.log10(sigma(estimate.var_x) * scale || 1)), 2), 6);
  const axes = isLine ? ["x"] : ["x", "y"];
  for (const axis of axes) {
    write(axis, fixed(estimate[axis] === null ? null : estimate[axis] * scale, digits));
    write(`${axis}-error`, `± ${model.distance(sigma(estimate[`var_${axis}`]))}`);
  }
  const known = target && estimate.x !== null;
  const offset = known ? Math.hypot(...axes.map((axis, index) => estimate[axis] - target[index])) : null;
  write("offset", `${fixed(known ? offset * scale : null)} ${unit}`);
  write("target-now", target ? `from ${axes.map((_, index) => fixed(target[index] * scale, 1)).join(", ")}` : "");
  write("signal", `${compact(estimate.signal_rate)}/s`);
  write("background", `background ${compact(estimate.background_rate)}/s`);
}

function showCounters(model) {
  const { status, detector, latency } = model;
  const { events, control, ring } = status;
  const reasons = Object.entries(events.dropped).filter(([, count]) => count > 0);
  const dropped = reasons.reduce((sum, [, count]) => sum + count, 0);
  write("source", `${status.source.name} · ${detector?.width ?? "?"} × ${detector?.height ?? "?"} px`);
  write("latency", duration(latency));
  write("dropped", compact(dropped));
  write("received", `of ${compact(events.received)} ${status.source.frame_seconds ? "frames" : "events"}`);
  element("received-key").hidden = Boolean(status.source.frame_seconds);
  const pair = (values) => values.map((value) => fixed(value)).join(", ");
  element("dropped").classList.toggle("raised", dropped > 0);
  write("counters", [
    `mirror at ${pair(control.position)}`,
    ...(control.mode === "advise" && control.command ? [`advice ${pair(control.command)}, not sent`] : []),
    `residual ${model.distance(control.residual)} RMS`,
    `locks ${status.locks}`,
    `knocks ${status.knocks}`,
    `hot pixels ${status.hot_pixels.length}`,
    `ring ${fixed((100 * ring.fill) / ring.capacity, 0)}%`,
    `lost in transit ${compact(events.lost)}`,
    ...reasons.map(([reason, count]) => `dropped as ${reason} ${compact(count)}`),
  ].join(" · "));
}

function showBench({ beams, mirrors, control: { beam, mirror } }) {
  element("bench").hidden = !beams;
  const key = JSON.stringify([beams, mirrors, beam, mirror]);
  if (!beams || key === element("bench").dataset.shown) return;
  element("bench").dataset.shown = key;
  const shown = { beam, mirror };
  const links = (kind, names) => [kind, ...names.map((name) => {
    const href = `?${new URLSearchParams({ ...shown, [kind]: name })}`;
    return Object.assign(document.createElement("a"), { href, textContent: name, ariaCurrent: String(name === shown[kind]) });
  })];
  element("bench").replaceChildren(...links("beam", beams), ...links("mirror", mirrors));
}

function showField({ status: { field }, estimate }) {
  element("in-use").hidden = !field;
  element("not-in-use").hidden = !field || field.in_use === field.sources;
  if (!field) return;
  const turn = estimate?.angle ? `, turned ${fixed((estimate.angle * 180) / Math.PI)}°` : "";
  write("in-use", `${field.in_use} ${field.in_use === 1 ? "source" : "sources"} in use${turn}`);
  write("not-in-use", `${field.sources - field.in_use} left out`);
}

function showNotices({ control, files, warnings }) {
  const notices = [
    control.fault && ["fault", `The loop opened by itself: ${control.fault}`],
    control.actuator?.error && ["fault", `Actuator error: ${control.actuator.error}`],
    ...files.map(({ path, error }) => error && ["fault", `Cannot write ${path}: ${error}`]),
    ...warnings.map((warning) => ["warning", `Warning: ${warning}`]),
  ].filter(Boolean);
  if (JSON.stringify(notices) === shownNotices) return;
  shownNotices = JSON.stringify(notices);
  element("notices").replaceChildren(...notices.map(([kind, textContent]) =>
    Object.assign(document.createElement("li"), { className: `notice ${kind}`, textContent })));
}
