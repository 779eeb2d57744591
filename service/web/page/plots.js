// Strip charts of the recent past.

import { clipped, label, stroke, surface, ticks } from "./canvas.js";
import { compact, sigma } from "./format.js";
import { HISTORY_SECONDS, now } from "./model.js";

const GAP_SECONDS = 1.5;
// Rates can differ a thousandfold, and on a linear axis a fade of the least would not show.
const MOST_DECADES = 6;

export function drawPlots(model) {
  const axes = model.isLine ? ["x"] : ["x", "y"];
  const trace = (name, read, samples = model.estimates) => ({ name, read, samples });
  const scaled = (pixels) => (Number.isFinite(pixels) ? pixels * model.scale : null);
  const isClosed = model.status?.control.mode === "closed";
  axes.forEach((axis, index) => {
    const place = trace(axis, (sample) => scaled(sample[axis]));
    const target = { ...trace(axis, (sample) => scaled(sample.target?.[index])), dashed: true };
    // A target that is not being steered to may be far away, and would flatten the motion.
    drawPlot(`${axis}-plot`, [target, place], about(isClosed ? [target, place] : [place], 0.01 * model.scale));
  });
  const bars = axes.map((axis) => trace(axis, (sample) => scaled(sigma(sample[`var_${axis}`]))));
  drawPlot("error-plot", bars, fromZero(bars));
  const power = (rate) => (rate > 0 ? Math.log10(rate) : null);
  const rates = [
    trace("received", (sample) => power(sample.received), model.status?.source.frame_seconds ? [] : model.arrivals),
    trace("background", (sample) => power(sample.background_rate)),
    trace("signal", (sample) => power(sample.signal_rate)),
  ];
  drawPlot("rate-plot", rates, decades(rates));
}

function extremes(traces) {
  const values = traces.flatMap(({ samples, read }) => samples.map(read)).filter(Number.isFinite);
  return values.length ? [Math.min(...values), Math.max(...values)] : [0, 1];
}

// Each of these gives an axis: its ends, and its marks for a given room.
function about(traces, leastMargin) {
  const [least, most] = extremes(traces);
  const margin = Math.max((most - least) * 0.1, leastMargin);
  const [low, high] = [least - margin, most + margin];
  return { low, high, marks: (room) => ticks(low, high, room) };
}

function fromZero(traces) {
  const high = extremes(traces)[1] * 1.15 || 1;
  return { low: 0, high, marks: (room) => ticks(0, high, room).map(({ value }) => ({ value, text: compact(value) })) };
}

function decades(traces) {
  const [least, most] = extremes(traces);
  const high = Math.ceil(most + 0.05);
  const low = Math.max(Math.floor(least - 0.05), high - MOST_DECADES);
  const marks = (room) => ticks(low, high, room, 1).map(({ value }) => ({ value, text: compact(10 ** value) }));
  return { low, high, marks };
}

function drawPlot(id, traces, { low, high, marks }) {
  const { context, width, height } = surface(document.getElementById(id));
  const box = { left: 56, top: 6, width: width - 68, height: height - 26 };
  const present = now();
  const across = (age) => box.left + box.width * (1 - age / HISTORY_SECONDS);
  const down = (value) => box.top + (box.height * (high - value)) / (high - low);

  for (const { value, text } of marks(box.height / 16)) {
    const y = Math.round(down(value)) + 0.5;
    stroke(context, [[box.left, y], [box.left + box.width, y]], "grid");
    label(context, text, box.left - 8, y, "right");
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
