// The detector's image, what is drawn over it, and picking a place on it.

import { clipped, colour, label, stroke, surface, ticks } from "./canvas.js";
import { roundDown } from "./format.js";
import { heatmap } from "./heatmap.js";

const TRAIL_SECONDS = 1.5;
const MANY_SOURCES = 200;
const THINNEST_SIDE = 96;
const STEPS_ACROSS = 40;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Maps detector pixels, whose centres are whole numbers, to the canvas and back.
class Viewport {
  constructor(image, detector, width, height) {
    this.low = [image.left - 0.5, image.top - 0.5];
    this.span = [
      Math.min(image.columns * image.bin, (detector.width ?? Infinity) - image.left),
      Math.min(image.rows * image.bin, (detector.height ?? Infinity) - image.top),
    ];
    // How far an arrow key moves the cursor. On a quadrant cell a whole pixel would be all the way.
    this.step = Math.min(image.bin, roundDown(Math.max(...this.span) / STEPS_ACROSS));
    const room = [width - 54, height - 28];
    const fit = Math.min(room[0] / this.span[0], room[1] / this.span[1]);
    // A line or a strip is stretched, or it would be too thin to see.
    const size = this.span.map((span) => Math.max(span * fit, THINNEST_SIDE));
    if (detector.height === 1) size[1] = Math.min(room[1], 160);
    this.scale = size.map((side, axis) => side / this.span[axis]);
    this.corner = [42 + (room[0] - size[0]) / 2, 6 + Math.min((room[1] - size[1]) / 2, detector.height === 1 ? Infinity : 24)].map(Math.round);
    this.box = { left: this.corner[0], top: this.corner[1], width: size[0], height: size[1] };
  }

  toCanvas(place) {
    return place.map((value, axis) => this.corner[axis] + (value - this.low[axis]) * this.scale[axis]);
  }

  toDetector(point) {
    return point.map((value, axis) => this.low[axis] + (value - this.corner[axis]) / this.scale[axis]);
  }

  contains(place) {
    return place.every((value, axis) => value >= this.low[axis] && value <= this.low[axis] + this.span[axis]);
  }

  // To the pixels' centres, and rounded to a tenth of a step.
  confine(place) {
    const digits = Math.max(1 - Math.floor(Math.log10(this.step)), 0);
    const inside = (value, axis) => clamp(value, this.low[axis] + 0.5, this.low[axis] + this.span[axis] - 0.5);
    return place.map((value, axis) => Number(inside(value, axis).toFixed(digits)));
  }
}

export class DetectorView {
  #canvas = document.getElementById("detector");
  #model;
  #view = null;
  #cursor = null;
  #image = null;
  #picture = null;

  constructor(model, pick) {
    this.#model = model;
    this.#canvas.addEventListener("click", (event) => {
      const place = this.#view?.toDetector([event.offsetX, event.offsetY]);
      this.#cursor = null;
      if (place && this.#view.contains(place)) pick(this.#view.confine(place));
    });
    this.#canvas.addEventListener("keydown", (event) => this.#press(event, pick));
    this.#canvas.addEventListener("blur", () => (this.#cursor = null));
  }

  // Arrows move a cursor and not the target, so that a stray key cannot move the mirror.
  #press(event, pick) {
    if (!this.#view || !this.#model.target) return;
    if (event.key in ARROWS) {
      event.preventDefault();
      const step = this.#view.step * (event.shiftKey ? 10 : 1);
      const from = this.#cursor ?? this.#model.target;
      this.#cursor = this.#view.confine(from.map((value, axis) => value + step * ARROWS[event.key][axis]));
    } else if (event.key === "Enter" || event.key === "Escape") {
      if (event.key === "Enter" && this.#cursor) pick(this.#cursor);
      this.#cursor = null;
    }
  }

  draw() {
    const { context, width, height } = surface(this.#canvas);
    const { image, detector, target } = this.#model;
    this.#view = image && detector && new Viewport(image, detector, width, height);
    if (!this.#view) return label(context, "no image", width / 2, height / 2, "center");
    if (image !== this.#image) [this.#image, this.#picture] = [image, heatmap(image)];
    const { box, scale } = this.#view;
    clipped(context, box, () => {
      context.imageSmoothingEnabled = false;
      const size = [image.columns, image.rows].map((bins, axis) => bins * image.bin * scale[axis]);
      context.drawImage(this.#picture, box.left, box.top, ...size);
      this.#drawSources(context);
      this.#drawTrail(context);
      if (target) this.#drawReticle(context, target, "target");
      if (this.#cursor) this.#drawReticle(context, this.#cursor, "text");
      this.#drawEstimate(context);
    });
    this.#drawAxes(context);
  }

  #drawAxes(context) {
    const { box, low, span } = this.#view;
    const bottom = box.top + box.height;
    context.strokeStyle = colour("edge");
    context.lineWidth = 1;
    context.strokeRect(box.left - 0.5, box.top - 0.5, box.width + 1, box.height + 1);
    for (const { value, text } of ticks(low[0], low[0] + span[0], box.width / 44, Math.min(span[0] / 4, 1))) {
      const [x] = this.#view.toCanvas([value, 0]);
      stroke(context, [[x, bottom], [x, bottom + 4]], "muted");
      label(context, text, x, bottom + 14, "center");
    }
    if (this.#model.isLine) return;
    for (const { value, text } of ticks(low[1], low[1] + span[1], box.height / 32, Math.min(span[1] / 4, 1))) {
      const [, y] = this.#view.toCanvas([0, value]);
      stroke(context, [[box.left - 4, y], [box.left, y]], "muted");
      label(context, text, box.left - 7, y, "right");
    }
  }

  #drawSources(context) {
    const radius = this.#model.sources.length > MANY_SOURCES ? 4 : 8;
    context.lineWidth = 1;
    for (const { x, y, in_use: isUsed } of this.#model.sources) {
      context.beginPath();
      context.arc(...this.#view.toCanvas([x, y]), radius, 0, 2 * Math.PI);
      context.setLineDash(isUsed ? [] : [2, 3]);
      context.strokeStyle = colour(isUsed ? "x" : "bad");
      context.stroke();
    }
    context.setLineDash([]);
  }

  // On a line detector the trail falls away from the line as it ages.
  #drawTrail(context) {
    const { estimates, estimateAt, isLine } = this.#model;
    let previous = null;
    for (const { x, y, at } of estimates) {
      const age = (estimateAt - at) / TRAIL_SECONDS;
      if (age > 1) continue;
      const point = x === null ? null : this.#view.toCanvas([x, isLine ? age / 2 : y]);
      context.globalAlpha = 0.8 * (1 - age);
      stroke(context, [previous, point], "trail", 1.2);
      previous = point;
    }
    context.globalAlpha = 1;
  }

  #drawReticle(context, place, name) {
    const [x, y] = this.#view.toCanvas(place);
    for (const [dx, dy] of Object.values(ARROWS)) {
      const arm = [5, 16].map((reach) => [x + dx * reach, y + dy * reach]);
      stroke(context, arm, "page", 4);
      stroke(context, arm, name, 2);
    }
  }

  #drawEstimate(context) {
    const { estimate, isLine } = this.#model;
    if (!Number.isFinite(estimate?.x)) return;
    const [x, y] = this.#view.toCanvas([estimate.x, isLine ? 0 : estimate.y]);
    const [across, down] = this.#view.scale;
    const xx = estimate.var_x * across ** 2;
    context.beginPath();
    if (isLine) {
      const reach = Math.max(2 * Math.sqrt(xx), 1);
      context.rect(x - reach, y - 28, 2 * reach, 56);
    } else {
      const [xy, yy] = [estimate.cov_xy * across * down, estimate.var_y * down ** 2];
      const [mean, spread] = [(xx + yy) / 2, Math.hypot((xx - yy) / 2, xy)];
      const radii = [mean + spread, mean - spread].map((variance) => 2 * Math.sqrt(Math.max(variance, 0)));
      context.ellipse(x, y, ...radii, Math.atan2(2 * xy, xx - yy) / 2, 0, 2 * Math.PI);
    }
    // The dot keeps the estimate visible where its ellipse is smaller than a screen pixel.
    context.moveTo(x + 1.5, y);
    context.arc(x, y, 1.5, 0, 2 * Math.PI);
    for (const [name, width] of [["page", 4], ["estimate", 2]]) {
      context.strokeStyle = colour(name);
      context.lineWidth = width;
      context.stroke();
    }
  }
}
