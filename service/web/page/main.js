import { connect } from "./connection.js";
import { Controls } from "./controls.js";
import { DetectorView } from "./detector.js";
import { Model } from "./model.js";
import { drawPlots } from "./plots.js";
import { showReadouts } from "./readouts.js";
import { drawSpectrum, showLines } from "./spectrum.js";
import { drawSpot, showSpot } from "./spot.js";

const FRAME_MS = 40;
const READOUT_MS = 150;

const model = new Model();
const controls = new Controls(model);
const detector = new DetectorView(model, (place) => controls.aimAt(place));

function draw() {
  setTimeout(() => requestAnimationFrame(draw), FRAME_MS);
  detector.draw();
  drawPlots(model);
  drawSpectrum(model);
  drawSpot(model);
}

// On a timer, because frames stop in a hidden tab and its title must still say "stale".
setInterval(() => {
  showReadouts(model);
  showLines(model);
  showSpot(model);
  controls.show();
}, READOUT_MS);
connect(model);
draw();
