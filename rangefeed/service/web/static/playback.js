// Decides which frame and picture are on show, and runs the controls for pausing and stepping.
//
// While live, it shows the latest of each. While paused, the daemon retains the stream's cached
// frames, and each is fetched by its id when the operator steps to it. The pause must be renewed,
// or the daemon ends it.

import { request } from "./daemon.js";
import { byId, setText } from "./dom.js";
import { duration, joined } from "./format.js";
import { partsOf } from "./wire.js";

const RENEW_MS = 20_000;
const OLD_S = 3;
const position = byId("position");
const latest = { frame: null, video: null };
// Null while live. Otherwise { viewer: the pause's name, ids: the retained frames, wanted: the id
// to show, ready: the promise of the first request, problem: why the last step failed }.
let pause = null;
let clockOffsetS = 0;
let notify = null;

export const shown = { frame: null, video: null };

/** Sets the listener, which gets "frame" or "video" whenever that entry of `shown` changes. */
export const onShow = (listener) => (notify = listener);

function show(kind, part) {
  shown[kind] = part;
  notify(kind);
  showControls();
}

/** Takes a new frame or picture from the live feed, and shows it unless paused. */
export function receive(kind, part) {
  latest[kind] = part;
  if (!pause) show(kind, part);
}

/** Notes the daemon's monotonic clock, by which a frame's age is told. */
export function setClock(daemonS) {
  clockOffsetS = daemonS - performance.now() / 1000;
}

function showControls() {
  const at = pause ? pause.ids.indexOf(pause.wanted) : -1;
  const ageS = shown.frame && Math.max(0, performance.now() / 1000 + clockOffsetS - shown.frame.arrived_s);
  const age = shown.frame && `${ageS < 10 ? `${ageS.toFixed(1)} s` : duration(ageS)} old`.replaceAll(" ", "\u00a0");
  const text = pause
    ? joined("Paused", at >= 0 && `frame ${at + 1} of ${pause.ids.length}`, age, pause.problem)
    : age ? `Last frame ${age}` : shown.video && "No ST 1002 range frame has come.";
  setText(byId("age"), text ?? "");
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

/** Starts or renews a pause at the daemon, and notes which frames it still has. */
async function renew(thisPause) {
  const query = { viewer: thisPause.viewer, frame: shown.frame?.id, overlay: shown.video?.id };
  thisPause.ids = await request("POST", "pause", query).then((response) => response.json(), () => thisPause.ids);
  if (pause !== thisPause) endPause(thisPause); // it was resumed meanwhile
  showControls();
}
setInterval(() => pause && renew(pause), RENEW_MS);

const endPause = ({ viewer }) => request("POST", "resume", { viewer }).catch(() => "it will lapse");

/** Pauses, if not paused already. Resolves once the daemon has retained the frames. */
export function ensurePaused() {
  if (!pause) {
    pause = { viewer: crypto.getRandomValues(new Uint32Array(4)).join("-"), ids: [], wanted: shown.frame?.id };
    pause.ready = renew(pause);
    showControls();
  }
  return pause.ready;
}

function resume() {
  if (pause) endPause(pause);
  pause = null;
  for (const kind of ["frame", "video"]) show(kind, latest[kind]);
}

/** Drops what is on show and ends any pause, for a change of source or stream. */
export function resetPlayback() {
  latest.frame = latest.video = null;
  resume();
}

/** Pauses, and shows the retained frame whose index `toIndex` makes of the current one. */
async function stepTo(toIndex) {
  await ensurePaused();
  const thisPause = pause;
  const id = thisPause?.ids[toIndex(thisPause.ids.indexOf(thisPause.wanted))];
  if (id === undefined) return;
  Object.assign(thisPause, { wanted: id, problem: null });
  try {
    const [frame] = partsOf(await (await request("GET", "frame", { frame: id })).arrayBuffer());
    if (pause === thisPause && thisPause.wanted === id) show("frame", frame);
  } catch ({ message }) {
    Object.assign(thisPause, { wanted: shown.frame?.id, problem: message });
    if (pause === thisPause) renew(thisPause);
  }
}

byId("pause").onclick = () => (pause ? resume() : ensurePaused());
byId("back").onclick = () => stepTo((at) => at - 1);
byId("forward").onclick = () => stepTo((at) => at + 1);
position.oninput = ({ target: { valueAsNumber } }) => stepTo(() => valueAsNumber);
window.addEventListener("pagehide", () => pause && endPause(pause));
