// The mirror's position, and the buttons that move it by hand.

import { roundDown, typedNumber } from "./format.js";
import { now } from "./model.js";
import { write } from "./readouts.js";

const STEPS_IN_RANGE = 100;
const STILL_SECONDS = 1.5;

const element = (id) => document.getElementById(id);
// Commands are single floats, so further digits are noise.
const tidy = (value) => Number(value.toPrecision(7));

const usualStep = (ranges) => roundDown(Math.min(...ranges.map(([least, most]) => most - least)) / STEPS_IN_RANGE);

export class Mirror {
  #model;
  #send;
  #buttons = [...element("by-hand").querySelectorAll("button")].map((button) =>
    ({ button, axis: Number(button.dataset.axis), sign: Number(button.value) }));
  // Clicks add to this and not to the position, which lags by the request and by the slew.
  #goal = null;
  #isSending = false;
  #movedAt = -Infinity;
  #shownPosition = "";
  #shownRange = "";

  // `send` asks for a position, and resolves to whether that was granted.
  constructor(model, send) {
    this.#model = model;
    this.#send = send;
    for (const { button, axis, sign } of this.#buttons) button.onclick = () => this.#step(axis, sign);
  }

  show() {
    const { status, streaming, isLine, detector } = this.#model;
    const control = status?.control;
    element("by-hand").disabled = !(streaming && control) || control.mode === "closed";
    if (!control) return;
    const { mode, position, range } = control;
    element("at-limit").hidden = !control.at_limit;
    element("scanning").hidden = !control.searching;
    element("by-hand-reason").hidden = mode !== "closed";
    if (detector && String(range) !== this.#shownRange) {
      this.#shownRange = String(range);
      element("step").value = usualStep(isLine ? range.slice(0, 1) : range);
    }
    ["u", "v"].forEach((name, axis) => {
      const [least, most] = range[axis];
      const digits = Math.min(Math.max(5 - Math.ceil(Math.log10(most - least)), 0), 20);
      write(`mirror-${name}`, position[axis].toFixed(digits));
      element(`mirror-${name}`).title = `${name} ranges from ${least} to ${most}`;
    });
    this.#forgetFinishedMove(control);
    for (const { button, axis, sign } of this.#buttons) {
      const end = range[axis][Number(sign > 0)];
      button.disabled = sign * (tidy((this.#goal ?? position)[axis]) - tidy(end)) >= 0;
    }
  }

  // Once a move is over, others may move the mirror, and the next click must start from there.
  #forgetFinishedMove({ mode, position }) {
    if (this.#isSending || String(position) !== this.#shownPosition) this.#movedAt = now();
    this.#shownPosition = String(position);
    if (this.#isSending || !this.#goal) return;
    const hasArrived = String(position.map(tidy)) === String(this.#goal.map(tidy));
    const isStill = this.#model.statusAt - this.#movedAt > STILL_SECONDS;
    if (hasArrived || isStill || mode === "closed") this.#goal = null;
  }

  #step(axis, sign) {
    const field = element("step");
    const step = typedNumber(field.value);
    field.setCustomValidity(step > 0 ? "" : "The step must be a number above 0, such as 0.5.");
    if (!field.reportValidity()) return;
    const { position, range } = this.#model.status.control;
    const goal = [...(this.#goal ?? position)];
    goal[axis] += sign * step;
    this.#goal = goal.map((value, each) => Math.min(Math.max(value, range[each][0]), range[each][1]));
    if (!this.#isSending) this.#sendUntilCurrent();
  }

  // One request at a time, since two could overtake each other.
  async #sendUntilCurrent() {
    this.#isSending = true;
    for (let sent = null; this.#goal && this.#goal !== sent;) {
      sent = this.#goal;
      if (!(await this.#send(sent))) this.#goal = null;
    }
    this.#isSending = false;
    this.#movedAt = now();
  }
}
