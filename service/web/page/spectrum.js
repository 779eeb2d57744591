// The motion's spectrum on logarithmic axes, with and without the mirror, and the lines that are being followed.

import { clipped, label, stroke, surface } from "./canvas.js";
import { compact } from "./format.js";

const SUPERSCRIPTS = { "-": "⁻", ...Object.fromEntries([..."⁰¹²³⁴⁵⁶⁷⁸⁹"].entries()) };

const power = (exponent) => `10${[...String(exponent)].map((digit) => SUPERSCRIPTS[digit]).join("")}`;

function decades(low, high, most) {
  const step = Math.ceil((high - low) / Math.max(most, 1));
  const found = [];
  for (let exponent = Math.ceil(low); exponent <= high; exponent += step) found.push(exponent);
  return found;
}

export function showLines(model) {
  const lines = model.status?.lines;
  const describe = ({ frequency, rms }) =>
    `${Number(frequency.toPrecision(3))} Hz, ${Number((rms * model.scale).toPrecision(2))} ${model.unit}`;
  document.getElementById("held").hidden = !model.spectrum?.held;
  document.getElementById("lines").textContent = !lines ? "" : lines.map(describe).join(" · ") || "no vibration lines";
}

export function drawSpectrum(model) {
  const { context, width, height } = surface(document.getElementById("spectrum-plot"));
  const { spectrum } = model;
  if (!spectrum || spectrum.frequency.length < 2) return;
  const box = { left: 48, top: 6, width: width - 60, height: height - 26 };
  const axes = model.isLine ? ["x"] : ["x", "y"];
  const [first, last] = [spectrum.frequency[0], spectrum.frequency.at(-1)].map(Math.log10);
  const level = (density) => Math.log10(density * model.scale ** 2);
  const high = level(Math.max(...axes.flatMap((axis) => spectrum[axis]))) + 0.3;
  const low = level(spectrum.x.at(-1)) - 0.7;
  const across = (exponent) => box.left + (box.width * (exponent - first)) / (last - first);
  const down = (exponent) => box.top + (box.height * (high - exponent)) / (high - low);
  const upright = (x, name) => stroke(context, [[x, box.top], [x, box.top + box.height]], name);

  for (const exponent of decades(low, high, box.height / 22)) {
    const y = Math.round(down(exponent)) + 0.5;
    stroke(context, [[box.left, y], [box.left + box.width, y]], "grid");
    label(context, power(exponent), box.left - 8, y, "right");
  }
  for (const exponent of decades(first, last, box.width / 70)) {
    const x = Math.round(across(exponent)) + 0.5;
    upright(x, "grid");
    label(context, `${compact(10 ** exponent)} Hz`, x, height - 7, "center");
  }
  clipped(context, box, () => {
    context.setLineDash([3, 4]);
    for (const line of spectrum.lines) upright(across(Math.log10(line.frequency)), "signal");
    context.setLineDash([]);
    const curve = ({ frequency }, density, name) => {
      const point = (hertz, index) => [across(Math.log10(hertz)), down(level(density[index]))];
      stroke(context, frequency.map(point), name, 1.4);
    };
    for (const axis of axes) curve(spectrum, spectrum[axis], axis);
    const { held } = spectrum;
    if (held) curve(held, held.x.map((x, index) => (x + (held.y[index] ?? x)) / 2), "target");
  });
}
