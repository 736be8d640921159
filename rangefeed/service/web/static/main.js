// The page's entry point: it hands each part that the daemon sends to the panels, and wires up the
// controls. The URL's fragment names the chosen source and stream.
//
//   connection, wire, daemon       Talk to the daemon: the live feed, and single requests.
//   playback                       Chooses the frame and picture on show: live or paused.
//   frames, overlay, cloud, map    Draw the four panels.
//   image-panel, layers, colours,  Serve the panels: the canvas and its cursor, colouring,
//     scale, points, heights       and geometry.
//   marks, mark-words, pins,       Handle the places that the operator clicks, and the files
//     saving                       that can be saved.
//   sources, detail, alerts,       Show the status: sources, faults, link rates and the
//     charts, rates, marking       security banner.
//   dom, format                    Are small helpers.

import { showAlerts, showDaemonLost } from "./alerts.js";
import { showCharts, showLink } from "./charts.js";
import { showCloud } from "./cloud.js";
import { Connection } from "./connection.js";
import { showDetail } from "./detail.js";
import { byId, element } from "./dom.js";
import { rangePanel, showFrame } from "./frames.js";
import { addHeights, clearHeights } from "./heights.js";
import { wholePixel } from "./layers.js";
import { showMarksOnMap, showTracks } from "./map.js";
import { setMarking } from "./marking.js";
import { addMark, showMarkProblem, marks, onMarksChanged, showMarksOf } from "./marks.js";
import { showVideo, videoPanel } from "./overlay.js";
import { resetPlayback, ensurePaused, onShow, receive, setClock, shown } from "./playback.js";
import { addCounts, ratesOf } from "./rates.js";
import { saveMarks, saveSnapshot } from "./saving.js";
import { showSources } from "./sources.js";

let selected = {}; // { name, address, stream } of what the panels show

/** Handles a `status` part. If the source or the stream has changed, it resets the panels first. */
function showStatus(status) {
  const { broker, sources, name, chosen } = status;
  const source = sources.find((each) => each.name === name);
  // Each connection opens with a status, so no picture is ever under another source's name.
  const isOtherSource = name !== selected.name || source?.address !== selected.address;
  if (isOtherSource || choiceInUrl().stream !== selected.stream) {
    selected = { name, address: source?.address, stream: choiceInUrl().stream };
    if (isOtherSource) clearHeights();
    resetPlayback();
    showMarksOf(name);
  }
  setClock(status.clock_s);
  addCounts(status);
  setMarking("source", source?.marking);
  showAlerts(broker, source, name);
  showSources(sources, name);
  showDetail(name, source?.address, chosen);
  showTracks(chosen?.tracks ?? []);
  showCharts(ratesOf(name));
  showLink(source);
}

/** Decodes a picture's JPEG, and drops it if another source or stream was chosen meanwhile. */
async function receiveVideo(video) {
  const before = selected;
  video.picture = await createImageBitmap(new Blob([video.jpeg], { type: "image/jpeg" }));
  if (selected === before) receive("video", video);
}

const handlers = {
  status: showStatus,
  frame(frame) {
    addHeights(frame);
    receive("frame", frame);
  },
  overlay: receiveVideo,
  video: receiveVideo,
  video_problem: ({ text }) => videoPanel.note(text),
};

/** Pins each mark on the panels that show the frame in which it was made. */
function pinPanels() {
  const marksOn = (part) => marks.filter(({ click }) => click.frame === part?.id);
  const inRange = ({ number, range_pixel: pixel }) => {
    const [row, column] = pixel.map((index) => (index + 0.5) / shown.frame.step);
    return { number, row, column };
  };
  rangePanel.pin(marksOn(shown.frame).map(inRange));
  videoPanel.pin(marksOn(shown.video).flatMap(({ number, pin }) => (pin ? [{ number, ...pin }] : [])));
}

/** Redraws the panels that show `kind`, which is "frame" or "video". */
function draw(kind) {
  setMarking(kind, shown[kind]?.marking);
  if (kind === "video") showVideo(shown.video);
  else [showFrame, showCloud].forEach((show) => show(shown.frame));
  if (document.body.classList.toggle("video-only", Boolean(shown.video && !shown.frame))) enlarge(null);
  pinPanels();
}
onShow(draw);
onMarksChanged(() => {
  pinPanels();
  showMarksOnMap(marks);
});

// A click pauses playback, so that the next click is in the same frame and shares its pose.
rangePanel.onPick = (...point) => {
  const [row, column] = wholePixel(shown.frame, point);
  addMark({ frame: shown.frame.id, row, column }, null, ensurePaused());
};
videoPanel.onPick = (row, column) => {
  const { id, picture_to_video: zoom, video_time_us: timeUs } = shown.video;
  if (!zoom) return showMarkProblem("This picture has no range frame, so its pixels have no place.");
  const click = { frame: id, image: "video", row: row * zoom[0], column: column * zoom[1], time_us: timeUs };
  addMark(click, { row, column }, ensurePaused());
};
byId("colour").onchange = () => ["frame", "video"].forEach(draw);
byId("export").onclick = () => saveMarks(marks);
byId("snapshot").onclick = () => saveSnapshot([rangePanel, videoPanel], marks);
byId("stream").onchange = ({ target }) => {
  location.hash = new URLSearchParams({ source: selected.name, stream: target.value });
};

/** Gives one panel the room of all, or with null restores the layout. */
function enlarge(chosen) {
  for (const section of document.querySelectorAll("main section")) section.classList.toggle("large", section === chosen);
}

for (const { parentNode: section } of document.querySelectorAll(".stage")) {
  const button = element("button", "enlarge");
  button.ariaLabel = button.title = "Enlarge";
  button.onclick = () => enlarge(section.classList.contains("large") ? null : section);
  section.querySelector(".title").append(button);
}

function choiceInUrl() {
  const fragment = new URLSearchParams(location.hash.slice(1));
  return { source: fragment.get("source") ?? "", stream: fragment.get("stream") ?? "" };
}

const connection = new Connection((part) => handlers[part.type](part), showDaemonLost);
window.addEventListener("hashchange", () => connection.subscribe(choiceInUrl()));
connection.subscribe(choiceInUrl());
