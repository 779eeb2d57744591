// The controls for mode, target, the mirror, reacquire and zoom.

import { Refusal, request } from "./api.js";
import { Mirror } from "./mirror.js";

const element = (id) => document.getElementById(id);

export class Controls {
  #model;
  #mirror;
  #modes = [...element("modes").children];
  #fields = [element("target-x"), element("target-y")];
  #shownTarget = "";

  constructor(model) {
    this.#model = model;
    this.#mirror = new Mirror(model, (position) => this.#change({ position }));
    for (const button of this.#modes) button.onclick = () => this.#change({ mode: button.value });
    element("target-form").onsubmit = (event) => {
      event.preventDefault();
      this.#change({ target: this.#fields.map((field) => field.valueAsNumber) });
    };
    element("reacquire").onclick = () => this.#attempt(() => request("v1/reacquire", "POST"));
    element("zoom").onclick = () => {
      model.zoom = !model.zoom;
      element("zoom").setAttribute("aria-pressed", model.zoom);
    };
  }

  aimAt(place) {
    if (this.#model.streaming) this.#change({ target: place.map((value) => Math.round(value * 10) / 10) });
  }

  show() {
    const { status, streaming } = this.#model;
    element("controls").disabled = !(streaming && status);
    this.#mirror.show();
    if (!status) return;
    const { mode, target } = status.control;
    for (const button of this.#modes) button.setAttribute("aria-pressed", button.value === mode);
    // Only when it changes, so that what is being typed survives.
    if (String(target) !== this.#shownTarget) {
      this.#shownTarget = String(target);
      this.#fields.forEach((field, axis) => (field.value = target[axis]));
    }
  }

  #change(change) {
    return this.#attempt(async () => this.#model.takeControl(await request("v1/control", "PATCH", change)));
  }

  async #attempt(action) {
    const refusal = element("refusal");
    refusal.hidden = true;
    try {
      await action();
      return true;
    } catch (error) {
      const isRefused = error instanceof Refusal && (error.status < 500 || error.status === 503);
      refusal.textContent = isRefused
        ? `Refused: ${error.message}`
        : "The service did not confirm the change, so it may or may not have been made.";
      refusal.hidden = false;
      return false;
    }
  }
}
