// The list of marks: the places that the operator has clicked, which the daemon locates and
// measures between. Each source has its own list, as it has its own security marking.

import { request } from "./daemon.js";
import { byId, element, setText, showText } from "./dom.js";
import { markLine, markText, measurementText } from "./mark-words.js";
import { setMarkings } from "./marking.js";

const MAX_MARKS = 200;
const list = byId("marks").querySelector("ol");
let queue = Promise.resolve(); // each mark is measured from the one before, so requests go in turn
let notify = null;
const bySource = new Map();

export let marks = [];
export const onMarksChanged = (listener) => (notify = listener);
export const showMarkProblem = (text) => showText(byId("mark-problem"), text);

/**
 * Copies text with `execCommand`. Browsers offer the Clipboard API only in a secure context, and a
 * tablet reaches the daemon over plain HTTP.
 */
function copy(text, button) {
  const fill = (event) => {
    event.clipboardData.setData("text/plain", text);
    event.preventDefault();
  };
  document.addEventListener("copy", fill);
  setText(button, document.execCommand("copy") ? "Copied" : "Refused");
  document.removeEventListener("copy", fill);
  setTimeout(() => setText(button, "Copy"), 1500);
}

function markItem(mark) {
  const { degrees, grid, heights, errors, warnings } = markText(mark);
  const button = element("button", "", "Copy");
  button.onclick = () => copy(markLine(mark), button);
  const lines = [["degrees", degrees], ["grid", grid], ["heights", heights], ["errors quiet", errors], ["warn", warnings]];
  const body = element("div", "", ...lines.map(([style, text]) => element("p", style, text)));
  return element("li", "mark", element("span", "number", String(mark.number)), body, button);
}

function measurementItem({ number, from_previous: measured }) {
  const { figures, basis } = measurementText(measured);
  const rows = figures.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)]);
  const title = element("p", "quiet", `From ${number - 1} to ${number} · ${basis}`);
  return element("li", "step", element("dl", "", ...rows), title);
}

/** Rebuilds the list, newest first, and tells the listener. */
function changed() {
  const items = marks.flatMap((mark) => [...(mark.from_previous ? [measurementItem(mark)] : []), markItem(mark)]);
  list.replaceChildren(...items.reverse());
  list.scrollTop = 0;
  byId("export").disabled = byId("clear").disabled = !marks.length;
  setMarkings("marks", marks.map(({ security }) => security));
  showMarkProblem(null);
  notify();
}

/** Switches to a source's own list of marks. */
export function showMarksOf(source) {
  marks = bySource.get(source) ?? [];
  bySource.set(source, marks);
  changed();
}

/**
 * Asks the daemon to locate a click, and adds the mark. `click` holds the parameters of /ui/mark,
 * and `pin` its position on the video panel, if it was there. The request waits for the promise
 * `ready`.
 */
export function addMark(click, pin, ready) {
  const sourceMarks = marks;
  queue = queue.then(async () => {
    try {
      if (sourceMarks.length >= MAX_MARKS) throw new Error(`${MAX_MARKS} marks are the most. Save and clear them.`);
      await ready;
      const after = sourceMarks.at(-1)?.id;
      const found = await (await request("POST", "mark", { ...click, after })).json();
      if (after !== sourceMarks.at(-1)?.id) found.from_previous = null; // the list was cleared
      sourceMarks.push({ ...found, number: sourceMarks.length + 1, click, pin });
      changed();
    } catch ({ message }) {
      showMarkProblem(message);
    }
  });
}

byId("clear").onclick = () => {
  marks.length = 0;
  changed();
};
