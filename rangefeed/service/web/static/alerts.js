// The alert banners, which say what is wrong with the daemon, the broker or the chosen source.

import { byId, setText, showText } from "./dom.js";
import { duration } from "./format.js";

const OLD_FRAME_S = 15;

/** Returns the most serious problem of a source as a sentence, or null. */
function sourceProblem({ name, address, link, state, silent_s: silentS, frame_age_s: frameAgeS }) {
  if (link.down) return `The link of ${name} is down: ${link.down}. Trying again.`;
  if (state === "offline") return `${name} has never been heard. Nothing has come to ${address}.`;
  if (state === "stale") return `${name} is silent. Nothing has come for ${duration(silentS)}.`;
  if (state === "behind") return `${name} is sending, but the daemon is ${duration(silentS)} behind. It needs more CPU.`;
  if (frameAgeS > OLD_FRAME_S) return `${name} is sending, but no range for ${duration(frameAgeS)}.`;
  return null;
}

const noSourceText = (name) =>
  name ? `The daemon has no source named ${name}. It may have been removed.` : "The daemon has no sources.";

/** Updates the banners from a status. `source` is undefined if none has the chosen `name`. */
export function showAlerts(broker, source, name) {
  const why = broker.problem ? ` (${broker.problem})` : "";
  const noBroker = `No connection to the broker at ${broker.url}${why}. Subscribers get nothing until it is back.`;
  showText(byId("daemon-alert"), null);
  showText(byId("broker-alert"), broker.connected ? null : noBroker);
  showText(byId("source-alert"), source ? sourceProblem(source) : noSourceText(name));
  setText(byId("broker"), `Broker ${broker.connected ? "connected" : "away"}: ${broker.url}`);
  document.body.classList.remove("offline");
}

/** Says that the live feed is lost. `isFull` means that the daemon has too many viewers. */
export function showDaemonLost(isFull) {
  const what = isFull ? "The daemon has all the viewers it allows." : "The daemon does not answer.";
  showText(byId("daemon-alert"), `${what} Nothing here is live. Trying again.`);
  showText(byId("broker-alert"), null);
  showText(byId("source-alert"), null);
  setText(byId("broker"), "");
  document.body.classList.add("offline");
}
