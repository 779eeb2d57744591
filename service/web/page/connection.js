// Keeps the model filled from the service, through restarts and stalls.

import { Refusal, chosen, openStream, request, token } from "./api.js";
import { now } from "./model.js";
import { askForToken } from "./sign-in.js";

const STREAM_HERTZ = 30;
const RETRY_SECONDS = 1;
const ABANDON_SECONDS = 10;

const sleep = (seconds) => new Promise((resolve) => setTimeout(resolve, seconds * 1000));

export function connect(model) {
  stayConnected(model);
  poll(model, 0.5, async () => {
    if (!model.detector) model.detector = (await request("v1/settings")).detector;
    const asked = now();
    model.takeStatus(await request("v1/status"), asked);
    if (model.status.control.mirror) chosen.set("mirror", model.status.control.mirror);
  });
  poll(model, 0.2, async () => {
    if (document.hidden) return;
    model.image = await request(`v1/image?zoom=${model.zoom}`);
    model.imageAt = now();
    model.sources = model.status?.field ? (await request("v1/field")).sources : [];
  });
  poll(model, 2, async () => {
    if (document.hidden) return;
    model.spectrum = await request("v1/spectrum");
    model.spot = await request("v1/spot");
  });
}

async function stayConnected(model) {
  let prompt = "This service needs its token.";
  for (;;) {
    try {
      const access = await request("access");
      if (access.token_required && !token.get()) {
        model.link = "needs token";
        token.set(await askForToken(prompt));
        model.link = "connecting";
      }
      model.starting = access.starting;
      if (access.starting) {
        await sleep(RETRY_SECONDS / 2);
        continue;
      }
      const { opened, reason } = await listen(model);
      model.linkLost(reason);
      // A browser hides why a handshake was refused, but a request is told.
      if (!opened) await request("v1/status");
    } catch (error) {
      if (error.status === 401) {
        token.forget();
        prompt = "That token is wrong. Enter the value of the service's PHOTONLOCK_TOKEN.";
        continue;
      }
      model.linkLost(error instanceof Refusal ? error.message : "");
    }
    await sleep(RETRY_SECONDS);
  }
}

function listen(model) {
  return new Promise((resolve) => {
    const socket = openStream(STREAM_HERTZ);
    let opened = false;
    let heardAt = now();
    // A pulled cable closes nothing, so a long silence has to count as a close.
    const watchdog = setInterval(() => now() - heardAt > ABANDON_SECONDS && finish(""), 1000);

    function finish(reason) {
      clearInterval(watchdog);
      socket.onopen = socket.onmessage = socket.onclose = null;
      socket.close();
      resolve({ opened, reason });
    }

    socket.onopen = () => (opened = true);
    socket.onclose = (event) => finish(event.reason);
    socket.onmessage = (event) => {
      heardAt = now();
      const message = JSON.parse(event.data);
      if (message.beam && !chosen.has("beam")) chosen.set("beam", message.beam);
      const isOurs = !message.beam || message.beam === chosen.get("beam");
      if (message.type === "estimate" && isOurs) model.takeEstimate(message);
    };
  });
}

// Only while estimates flow: before that, the routes would answer 503.
async function poll(model, seconds, refresh) {
  for (;;) {
    if (!model.streaming) {
      await sleep(0.1);
      continue;
    }
    // A failure shows as the age of what was last fetched.
    await Promise.all([refresh().catch(console.debug), sleep(seconds)]);
  }
}
