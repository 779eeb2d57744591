// The three questions that the page answers first: is the beam held, how well, and if not, what to do.

import { sigma } from "./format.js";

// A loop whose residual is more than this many spot widths is not holding the beam.
const LOOSE = 1;

export function verdictOf(model) {
  const { staleness, estimate, status, spot } = model;
  if (staleness || !status) return ["bad", "Unknown: no live data", "", "Check the source and the service."];
  const { control } = status;
  const known = estimate.x === null ? "" : `Position known to ±${model.distance(sigma(estimate.var_x))}.`;
  if (control.fault) {
    return ["bad", "Not held: the loop opened by itself", known, "Mend the fault that is given below, then choose Closed."];
  }
  if (estimate.state === "searching") {
    const advice = control.searching ? "The mirror is scanning for it." : "Check that the beam is on, and falls on the detector.";
    return ["bad", "Not held: no spot found", "", advice];
  }
  if (estimate.state === "coasting") {
    return ["warning", "Not held: the light has gone", known, "The position is a prediction. Check what is blocking the beam."];
  }
  if (control.mode !== "closed") return ["warning", "Tracked, but not held", known, "Choose Closed to hold it on the target."];
  if (!control.actuator && status.warnings.some((warning) => warning.includes("control.actuator"))) {
    return ["bad", "Not held: nothing moves the mirror", known, "Set control.actuator, or subscribe to the commands."];
  }
  const off = control.residual === null ? "" : `${model.distance(control.residual)} RMS from the target. `;
  if (control.actuator?.error) return ["bad", "Not held: the mirror gets no commands", off + known, "Check its driver and its cable."];
  if (control.at_limit) return ["bad", "Not held: the mirror is out of range", off + known, "Realign the bench, or move the target nearer."];
  if (!off || control.residual > LOOSE * Math.max(...(spot?.sigma ?? [Infinity]))) {
    return ["warning", "Not yet on target", off + known, "If this lasts, run photonlock calibrate, and check control.slew."];
  }
  return ["good", "Held", off + known, ""];
}
