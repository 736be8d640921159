// The places that the operator has clicked. Each source has its own, as it has its own marking.

import { request } from "./daemon.js";
import { byId, element, setText, showText } from "./dom.js";
import { markLine, markWords, stepWords } from "./mark-words.js";
import { setMarkings } from "./marking.js";

const MOST_MARKS = 200;
const list = byId("marks").querySelector("ol");
let queue = Promise.resolve(); // each mark is measured from the one before, so they go in turn
let tell = null;
const bySource = new Map();

export let marks = [];
export const onMarks = (listener) => (tell = listener);
export const explainMark = (text) => showText(byId("mark-problem"), text);

/** The clipboard's own API is missing over plain HTTP, which is how a tablet reaches the daemon. */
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
  const { degrees, grid, heights, errors, doubts } = markWords(mark);
  const button = element("button", "", "Copy");
  button.onclick = () => copy(markLine(mark), button);
  const lines = [["degrees", degrees], ["grid", grid], ["heights", heights], ["errors quiet", errors], ["warn", doubts]];
  const words = element("div", "", ...lines.map(([style, text]) => element("p", style, text)));
  return element("li", "mark", element("span", "number", String(mark.number)), words, button);
}

function stepItem({ number, from_previous: step }) {
  const { figures, basis } = stepWords(step);
  const rows = figures.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)]);
  const title = element("p", "quiet", `From ${number - 1} to ${number} · ${basis}`);
  return element("li", "step", element("dl", "", ...rows), title);
}

function changed() {
  const items = marks.flatMap((mark) => [...(mark.from_previous ? [stepItem(mark)] : []), markItem(mark)]);
  list.replaceChildren(...items.reverse());
  list.scrollTop = 0;
  byId("export").disabled = byId("clear").disabled = !marks.length;
  setMarkings("marks", marks.map(({ security }) => security));
  explainMark(null);
  tell();
}

export function showMarksOf(source) {
  marks = bySource.get(source) ?? [];
  bySource.set(source, marks);
  changed();
}

/** `click` is as /ui/mark takes it, and `pin` is where on its panel it was. */
export function addMark(click, pin, ready) {
  const own = marks;
  queue = queue.then(async () => {
    try {
      if (own.length >= MOST_MARKS) throw new Error(`${MOST_MARKS} marks are the most. Save and clear them.`);
      await ready;
      const after = own.at(-1)?.id;
      const found = await (await request("POST", "mark", { ...click, after })).json();
      if (after !== own.at(-1)?.id) found.from_previous = null; // cleared meanwhile
      own.push({ ...found, number: own.length + 1, click, pin });
      changed();
    } catch ({ message }) {
      explainMark(message);
    }
  });
}

byId("clear").onclick = () => {
  marks.length = 0;
  changed();
};
