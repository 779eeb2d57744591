// Strip charts of the recent past.

import { clipped, label, stroke, surface, ticks } from "./canvas.js";
import { compact, sigma } from "./format.js";
import { HISTORY_SECONDS, now } from "./model.js";

const GAP_SECONDS = 1.5;

export function drawPlots(model) {
  const axes = model.isLine ? ["x"] : ["x", "y"];
  const trace = (name, read, samples = model.estimates) => ({ name, read, samples });
  drawPlot("position-plot", axes.flatMap((axis, index) => [
    { ...trace(axis, (sample) => sample.target?.[index]), dashed: true },
    trace(axis, (sample) => sample[axis]),
  ]));
  drawPlot("error-plot", axes.map((axis) => trace(axis, (sample) => sigma(sample[`var_${axis}`]))), true);
  drawPlot("rate-plot", [
    trace("received", (sample) => sample.received, model.arrivals),
    trace("background", (sample) => sample.background_rate),
    trace("signal", (sample) => sample.signal_rate),
  ], true);
}

function valueRange(traces, fromZero) {
  const values = traces.flatMap(({ samples, read }) => samples.map(read)).filter(Number.isFinite);
  if (!values.length) return [0, 1];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  if (fromZero) return [0, high * 1.15 || 1];
  const margin = Math.max((high - low) * 0.1, 0.05);
  return [low - margin, high + margin];
}

function drawPlot(id, traces, fromZero = false) {
  const { context, width, height } = surface(document.getElementById(id));
  const box = { left: 48, top: 6, width: width - 60, height: height - 26 };
  const [low, high] = valueRange(traces, fromZero);
  const present = now();
  const across = (age) => box.left + box.width * (1 - age / HISTORY_SECONDS);
  const down = (value) => box.top + (box.height * (high - value)) / (high - low);

  for (const { value, text } of ticks(low, high, box.height / 22)) {
    const y = Math.round(down(value)) + 0.5;
    stroke(context, [[box.left, y], [box.left + box.width, y]], "grid");
    label(context, fromZero ? compact(value) : text, box.left - 8, y, "right");
  }
  for (let age = 0; age <= HISTORY_SECONDS; age += box.width < 300 ? 10 : 5) {
    const x = Math.round(across(age)) + 0.5;
    stroke(context, [[x, box.top], [x, box.top + box.height]], "grid");
    label(context, age ? `−${age} s` : "now", x, height - 7, "center");
  }
  clipped(context, box, () => {
    for (const { name, read, samples, dashed } of traces) {
      const points = samples.flatMap((sample, index) => {
        const value = read(sample);
        const point = Number.isFinite(value) ? [across(present - sample.at), down(value)] : null;
        return sample.at - samples[index - 1]?.at > GAP_SECONDS ? [null, point] : [point];
      });
      context.setLineDash(dashed ? [5, 5] : []);
      // From the newest end, where the dashes then stand still.
      stroke(context, points.reverse(), name, dashed ? 1 : 1.4);
    }
  });
}
