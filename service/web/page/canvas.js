// What the detector view and the plots share.

const style = getComputedStyle(document.documentElement);

export const colour = (name) => style.getPropertyValue(`--${name}`);

// A cleared context that draws in CSS pixels at the screen's resolution.
export function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [columns, rows] = [width, height].map((side) => Math.round(side * devicePixelRatio));
  if (canvas.width !== columns || canvas.height !== rows) [canvas.width, canvas.height] = [columns, rows];
  const context = canvas.getContext("2d");
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  context.clearRect(0, 0, width, height);
  context.font = `11px ${style.getPropertyValue("--mono")}`;
  context.textBaseline = "middle";
  context.lineJoin = "round";
  return { context, width, height };
}

// About `most` round values, and never fewer than two unless that takes steps under `finest`.
export function ticks(low, high, most, finest = 0) {
  const least = Math.max((high - low) / Math.max(most, 2), finest);
  const decade = 10 ** Math.floor(Math.log10(least));
  const step = decade * [1, 2, 5, 10].find((multiple) => multiple * decade >= least);
  const digits = Math.max(0, -Math.floor(Math.log10(step)));
  const found = [];
  for (let index = Math.ceil(low / step); index * step <= high; index++) {
    found.push({ value: index * step, text: (index * step).toFixed(digits) });
  }
  return found.length < 2 && least > finest ? ticks(low, high, 1.5 * Math.max(most, 2), finest) : found;
}

export function label(context, text, x, y, align) {
  context.fillStyle = colour("muted");
  context.textAlign = align;
  context.fillText(text, x, y);
}

// A null among the points lifts the pen.
export function stroke(context, points, name, width = 1) {
  context.beginPath();
  points.forEach((point, index) => {
    if (point) context[points[index - 1] ? "lineTo" : "moveTo"](...point);
  });
  context.strokeStyle = colour(name);
  context.lineWidth = width;
  context.stroke();
}

export function clipped(context, { left, top, width, height }, draw) {
  context.save();
  context.beginPath();
  context.rect(left, top, width, height);
  context.clip();
  draw();
  context.restore();
}
