// Decides which frame and picture are on show: the latest, or while paused, those chosen.

import { request } from "./daemon.js";
import { byId, setText } from "./dom.js";
import { duration, joined } from "./format.js";
import { partsOf } from "./wire.js";

const RENEW_MS = 20_000;
const OLD_S = 3;
const position = byId("position");
const latest = { frame: null, video: null };
let pause = null; // { viewer, ids, wanted, ready, problem }
let clockOffsetS = 0;
let tell = null;

export const shown = { frame: null, video: null };

/** `listener` gets "frame" or "video" when that changes. */
export const onShow = (listener) => (tell = listener);

function show(kind, part) {
  shown[kind] = part;
  tell(kind);
  showControls();
}

export function receive(kind, part) {
  latest[kind] = part;
  if (!pause) show(kind, part);
}

export function setClock(daemonS) {
  clockOffsetS = daemonS - performance.now() / 1000;
}

function showControls() {
  const at = pause ? pause.ids.indexOf(pause.wanted) : -1;
  const ageS = shown.frame && Math.max(0, performance.now() / 1000 + clockOffsetS - shown.frame.arrived_s);
  const age = shown.frame && `${ageS < 10 ? `${ageS.toFixed(1)} s` : duration(ageS)} old`.replaceAll(" ", "\u00a0");
  const words = pause
    ? joined("Paused", at >= 0 && `frame ${at + 1} of ${pause.ids.length}`, age, pause.problem)
    : age ? `Last frame ${age}` : shown.video && "No ST 1002 range frame has come.";
  setText(byId("age"), words ?? "");
  byId("age").classList.toggle("warn", Boolean(pause) || ageS > OLD_S);
  setText(byId("pause"), pause ? "Resume" : "Pause");
  document.body.classList.toggle("paused", Boolean(pause));
  byId("pause").disabled = byId("snapshot").disabled = !shown.frame && !shown.video;
  byId("back").disabled = !shown.frame || at === 0;
  byId("forward").disabled = !pause || at === pause.ids.length - 1;
  position.disabled = at < 0 || pause.ids.length < 2;
  Object.assign(position, position.disabled ? { max: 1, value: 1 } : { max: pause.ids.length - 1, value: at });
}
setInterval(showControls, 250);

async function renew(mine) {
  const asked = { viewer: mine.viewer, frame: shown.frame?.id, overlay: shown.video?.id };
  mine.ids = await request("POST", "pause", asked).then((response) => response.json(), () => mine.ids);
  if (pause !== mine) release(mine);
  showControls();
}
setInterval(() => pause && renew(pause), RENEW_MS);

const release = ({ viewer }) => request("POST", "resume", { viewer }).catch(() => "it will lapse");

/** Resolves once the daemon has set the frames aside. */
export function hold() {
  if (!pause) {
    pause = { viewer: crypto.getRandomValues(new Uint32Array(4)).join("-"), ids: [], wanted: shown.frame?.id };
    pause.ready = renew(pause);
    showControls();
  }
  return pause.ready;
}

function resume() {
  if (pause) release(pause);
  pause = null;
  for (const kind of ["frame", "video"]) show(kind, latest[kind]);
}

export function forget() {
  latest.frame = latest.video = null;
  resume();
}

async function go(toIndex) {
  await hold();
  const mine = pause;
  const id = mine?.ids[toIndex(mine.ids.indexOf(mine.wanted))];
  if (id === undefined) return;
  Object.assign(mine, { wanted: id, problem: null });
  try {
    const [frame] = partsOf(await (await request("GET", "frame", { frame: id })).arrayBuffer());
    if (pause === mine && mine.wanted === id) show("frame", frame);
  } catch ({ message }) {
    Object.assign(mine, { wanted: shown.frame?.id, problem: message });
    if (pause === mine) renew(mine);
  }
}

byId("pause").onclick = () => (pause ? resume() : hold());
byId("back").onclick = () => go((at) => at - 1);
byId("forward").onclick = () => go((at) => at + 1);
position.oninput = ({ target: { valueAsNumber } }) => go(() => valueAsNumber);
window.addEventListener("pagehide", () => pause && release(pause));
