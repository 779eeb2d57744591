// The controls for mode, target, the mirror, reacquire and zoom.

import { Refusal, request } from "./api.js";
import { typedNumber } from "./format.js";
import { Mirror } from "./mirror.js";
import { now } from "./model.js";

const NOTICE_SECONDS = 8;

const element = (id) => document.getElementById(id);

export class Controls {
  #model;
  #mirror;
  #modes = [...element("modes").children];
  #fields = [element("target-x"), element("target-y")];
  #shownTarget = "";
  #expiries = new Map();
  // How many locks there had been when Reacquire was pressed, until there is another.
  #locksBefore = null;

  constructor(model) {
    this.#model = model;
    this.#mirror = new Mirror(model, (position) => this.#change({ position }));
    for (const button of this.#modes) button.onclick = () => this.#change({ mode: button.value });
    element("target-form").onsubmit = (event) => {
      event.preventDefault();
      const target = this.#fields.map((field) => typedNumber(field.value));
      const wrong = this.#fields[target.indexOf(null)];
      if (wrong) this.#say("refusal", `Refused: "${wrong.value}" is not one number. Write it with a point, as in 4.5.`);
      else this.#change({ target });
    };
    element("reacquire").onclick = () => this.#reacquire();
    element("zoom").onclick = () => {
      model.zoom = !model.zoom;
      element("zoom").setAttribute("aria-pressed", model.zoom);
    };
  }

  aimAt(place) {
    if (this.#model.streaming) this.#change({ target: place });
  }

  show() {
    const { status, streaming } = this.#model;
    element("controls").disabled = !(streaming && status);
    this.#mirror.show();
    for (const [id, expiry] of this.#expiries) if (now() > expiry) element(id).hidden = true;
    if (!status) return;
    if (this.#locksBefore !== null && status.locks > this.#locksBefore) {
      this.#locksBefore = null;
      this.#say("progress", "Dropped the lock, and found the spot again.");
    }
    const { mode, target } = status.control;
    for (const button of this.#modes) button.setAttribute("aria-pressed", button.value === mode);
    // Only when it changes, so that what is being typed survives.
    if (String(target) !== this.#shownTarget) {
      this.#shownTarget = String(target);
      this.#fields.forEach((field, axis) => (field.value = target[axis]));
    }
  }

  #reacquire() {
    this.#attempt(async () => {
      const { locks } = await request("v1/status");
      await request("v1/reacquire", "POST");
      this.#locksBefore = locks;
      this.#say("progress", "Dropped the lock, and searching…", Infinity);
    });
  }

  #say(id, text, seconds = NOTICE_SECONDS) {
    Object.assign(element(id), { textContent: text, hidden: false });
    this.#expiries.set(id, now() + seconds);
  }

  #change(change) {
    return this.#attempt(async () => this.#model.takeControl(await request("v1/control", "PATCH", change)));
  }

  async #attempt(action) {
    element("refusal").hidden = true;
    try {
      await action();
      return true;
    } catch (error) {
      const isRefused = error instanceof Refusal && (error.status < 500 || error.status === 503);
      const unconfirmed = "The service did not confirm the change, so it may or may not have been made.";
      this.#say("refusal", isRefused ? `Refused: ${error.message}` : unconfirmed);
      return false;
    }
  }
}
