// What the page knows about the tracker, and how old that knowledge is.

import { compact } from "./format.js";

export const HISTORY_SECONDS = 20;
const STALLED_SECONDS = 1.5;
const UNANSWERED_SECONDS = 4;
const SILENT_SECONDS = 2;
const RATE_SECONDS = 2;
const SILENT_EVENTS = 20;
const SILENT_FRAMES = 3;

// The browser's clock, since the detector's can restart or run at any speed.
export const now = () => performance.now() / 1000;

function remember(history, sample) {
  history.push(sample);
  while (history[0].at < sample.at - HISTORY_SECONDS - 1) history.shift();
}

export class Model {
  link = "connecting";
  starting = null;
  linkReason = "";
  zoom = false;
  detector = null;
  estimate = null;
  status = null;
  image = null;
  spectrum = null;
  spot = null;
  sources = [];
  latency = null;
  estimateAt = -Infinity;
  statusAt = -Infinity;
  imageAt = -Infinity;
  controlAt = -Infinity;
  openedAt = -Infinity;
  estimates = [];
  arrivals = [];
  #totals = [];

  get streaming() {
    return this.link === "open" && now() - this.estimateAt < STALLED_SECONDS;
  }

  get isLine() {
    return this.detector?.height === 1;
  }

  // How many of the units in which distances are shown a pixel is.
  get scale() {
    return this.detector?.pitch ? this.detector.pitch * 1e6 : 1;
  }

  get unit() {
    return this.detector?.pitch ? `µ${this.detector.pitch_unit}` : "px";
  }

  distance(pixels) {
    return `${compact(pixels === null ? null : pixels * this.scale)} ${this.unit}`;
  }

  get target() {
    return this.status?.control.target;
  }

  linkLost(reason) {
    this.link = "lost";
    this.linkReason = reason;
  }

  takeEstimate(estimate) {
    if (this.link !== "open") {
      // This may be another run of the service, with another detector and fresh counters.
      this.detector = this.status = this.image = this.spectrum = this.spot = this.latency = null;
      this.#totals = [];
      this.link = "open";
    }
    if (!this.streaming) this.openedAt = now();
    this.estimate = estimate;
    this.estimateAt = now();
    remember(this.estimates, { ...estimate, at: now(), target: this.target });
  }

  takeStatus(status, asked) {
    const before = this.status;
    if (before) {
      const events = status.latency.events - before.latency.events;
      if (events > 0) this.latency = (status.latency.seconds - before.latency.seconds) / events;
      // An answer that was already under way must not undo a newer change.
      if (asked < this.controlAt) status.control = before.control;
    }
    this.#countArrivals(status.events.received);
    this.status = status;
    this.statusAt = now();
  }

  // Over a few answers, because a late one followed by a prompt one would look like a burst.
  #countArrivals(total) {
    const earlier = this.#totals.findLast(({ at }) => now() - at >= RATE_SECONDS);
    if (earlier) remember(this.arrivals, { at: now(), received: (total - earlier.total) / (now() - earlier.at) });
    remember(this.#totals, { at: now(), total });
  }

  takeControl(control) {
    if (this.status) this.status.control = control;
    this.controlAt = now();
  }

  // Why the data is not live, or null when it is.
  get staleness() {
    const age = (since) => `${Math.round(now() - since)} s`;
    if (this.link === "needs token") return "No data: the token is needed.";
    if (this.link === "connecting") return `No data yet: ${this.starting ?? "waiting for the tracker"}.`;
    if (this.link === "lost") {
      const cause = this.linkReason ? `the service said "${this.linkReason}"` : "no service";
      const last = this.estimate ? ` The last estimate is ${age(this.estimateAt)} old.` : "";
      return `Stale: ${cause}.${last} Reconnecting.`;
    }
    if (!this.streaming) return `Stale: the stream has stalled for ${age(this.estimateAt)}.`;
    const fetchedAt = Math.min(this.statusAt, document.hidden ? Infinity : this.imageAt);
    if (now() - Math.max(fetchedAt, this.openedAt) > UNANSWERED_SECONDS) {
      return "Stale: estimates arrive, but the status or the image does not.";
    }
    return this.status && this.#sourceStaleness(this.status.source);
  }

  #sourceStaleness({ ended, silent_seconds: silent, frame_seconds: period = 0 }) {
    if (ended) return "Stale: the source has ended.";
    if (silent === null || this.estimate.t === null) return "No data: the source has sent no events yet.";
    // Long gaps are normal for a faint source, or a slow camera.
    const rate = this.estimate.signal_rate + this.estimate.background_rate;
    if (silent < Math.max(SILENT_SECONDS, SILENT_FRAMES * period, rate > 0 ? SILENT_EVENTS / rate : 0)) return null;
    return `Stale: the source has been silent for ${Math.round(silent)} s. Any position shown is a prediction.`;
  }
}
