// What the spot is taken to look like, with a cross at the point that x and y give.

import { stroke, surface } from "./canvas.js";
import { compact } from "./format.js";
import { heatmap } from "./heatmap.js";

const SHADES = 1000;

export function showSpot({ spot, scale, unit, isLine }) {
  const widths = spot?.sigma?.slice(0, isLine ? 1 : 2).map((width) => compact(Number((width * scale).toPrecision(2))));
  const parts = spot?.shape ? [spot.shape, `σ = ${[...new Set(widths)].join(" × ")} ${unit}`] : [];
  if (spot?.pulse_rate) parts.push(`pulses at ${compact(spot.pulse_rate)} Hz`);
  document.getElementById("spot").textContent = parts.join(" · ");
}

export function drawSpot({ spot }) {
  const { context, width, height } = surface(document.getElementById("spot-picture"));
  if (!spot?.shape) return;
  spot.drawn ??= shaded(spot.picture);
  const side = Math.min(width, height);
  const [x, y] = [width / 2, height / 2];
  context.imageSmoothingEnabled = false;
  context.drawImage(spot.drawn, x - side / 2, y - side / 2, side, side);
  stroke(context, [[x - 4, y], [x + 4, y], null, [x, y - 4], [x, y + 4]], "estimate", 1.4);
}

function shaded(picture) {
  const shares = picture.flat();
  const peak = Math.max(...shares);
  const counts = shares.map((share) => (SHADES * share) / peak);
  return heatmap({ columns: picture[0].length, rows: picture.length, counts });
}
