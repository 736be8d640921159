// A panel's colour scale: a bar with labels for its low, middle and high values, in metres.

import { fromTemplate, setText } from "./dom.js";

export class Scale {
  colours = null;
  limits = null;
  labels = [];

  constructor(section) {
    section.querySelector(".caption").before(fromTemplate("scale"));
    this.node = section.querySelector(".scale");
    this.bar = this.node.querySelector("canvas");
  }

  /** Shows a palette between { low, high }, or hides the scale if there are no limits. */
  show(colours, limits) {
    this.node.classList.toggle("empty", !limits);
    [this.colours, this.limits] = [colours, limits];
    if (!limits) return;
    this.bar.getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(colours.buffer), 256), 0, 0);
    const span = limits.high - limits.low;
    const digits = span > 50 ? 0 : span > 5 ? 1 : span > 0.1 ? 2 : 3;
    this.labels = [0, 0.5, 1].map((fraction) => `${(limits.low + span * fraction).toFixed(digits)} m`);
    this.node.querySelectorAll("span").forEach((label, index) => setText(label, this.labels[index]));
  }
}
