// What the range and video panels share: a canvas with a colour scale, a caption and pins, and a
// cursor that the pointer or the arrow keys move to read a pixel or to mark it.

import { element, fromTemplate, setText, showText } from "./dom.js";
import { Scale } from "./scale.js";

export const ARROWS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

export class ImagePanel {
  onPick = null; // called on a click or Enter, with the canvas's row and column, with fractions
  pins = []; // { number, row, column }
  #section;
  #cursor = null; // [row, column] of the canvas
  #describe = null;

  constructor(section) {
    section.append(fromTemplate("image-panel"));
    this.#section = section;
    this.scale = new Scale(section);
    const canvas = (this.canvas = this.#find(".stage canvas"));
    canvas.ariaLabel = `${this.title}. Arrow keys move the cursor, and Enter marks a place.`;
    canvas.onpointermove = canvas.onpointerdown = (event) => this.#moveTo(this.#pointUnder(event)?.map(Math.floor));
    canvas.onpointerleave = (event) => event.pointerType === "touch" || this.#moveTo(null);
    canvas.onpointerup = (event) => event.button === 0 && this.#pick(this.#pointUnder(event));
    canvas.onblur = () => this.#moveTo(null);
    canvas.onfocus = () => this.#moveTo(this.#cursor ?? this.#middle());
    canvas.onkeydown = (event) => this.#onKey(event);
    new ResizeObserver(() => this.pin(this.pins)).observe(canvas);
    this.clear();
  }

  get title() {
    return this.#find("h2").textContent;
  }

  set title(text) {
    setText(this.#find("h2"), text);
  }

  get caption() {
    return this.#find(".caption").textContent;
  }

  clear() {
    this.#describe = null;
    this.canvas.hidden = true;
    this.scale.show(null, null);
    setText(this.#find(".caption"), "");
    this.#moveTo(null);
    this.pin([]);
  }

  note(text) {
    setText(this.#find(".note"), text ?? "");
  }

  pin(pins) {
    this.pins = pins;
    const placed = ({ number, row, column }) => this.#place(element("span", "pin", String(number)), row, column);
    this.#find(".pins").replaceChildren(...pins.map(placed));
  }

  /**
   * Sizes the canvas for an image, and returns the context to draw on. `describe(row, column)`
   * gives the text to show while the cursor is on that pixel.
   */
  show([rows, columns], caption, describe) {
    const { canvas } = this;
    if (canvas.height !== rows || canvas.width !== columns) {
      [canvas.height, canvas.width, this.#cursor] = [rows, columns, null];
    }
    canvas.hidden = false;
    setText(this.#find(".caption"), caption);
    this.#describe = describe;
    this.#moveTo(this.#cursor);
    return canvas.getContext("2d");
  }

  #find(selector) {
    return this.#section.querySelector(selector);
  }

  #middle() {
    return [this.canvas.height >> 1, this.canvas.width >> 1];
  }

  /** Returns the zoom and offsets with which `object-fit: contain` shows the canvas. */
  #placement() {
    const { width, height } = this.canvas;
    const box = this.canvas.getBoundingClientRect();
    const zoom = Math.min(box.width / width, box.height / height);
    return { box, zoom, left: (box.width - width * zoom) / 2, top: (box.height - height * zoom) / 2 };
  }

  #contains([row, column]) {
    return row >= 0 && row < this.canvas.height && column >= 0 && column < this.canvas.width;
  }

  /** Returns the canvas's [row, column] under the pointer, with fractions, or null. */
  #pointUnder({ clientX, clientY }) {
    const { box, zoom, left, top } = this.#placement();
    const point = [(clientY - box.top - top) / zoom, (clientX - box.left - left) / zoom];
    return this.#contains(point) ? point : null;
  }

  #pick(point) {
    if (point) this.onPick(...point);
  }

  #onKey(event) {
    if (event.key === "Enter" && !event.repeat) return this.#pick(this.#cursor?.map((v) => v + 0.5));
    const arrow = ARROWS[event.key];
    if (!arrow || event.altKey) return;
    event.preventDefault();
    const stride = event.shiftKey ? 10 : 1;
    const pixel = (this.#cursor ?? this.#middle()).map((v, axis) => v + arrow[axis] * stride);
    if (this.#contains(pixel)) this.#moveTo(pixel);
  }

  /** Positions a node over a point of the canvas. */
  #place(node, row, column) {
    const { zoom, left, top } = this.#placement();
    node.style.top = `${top + row * zoom}px`;
    node.style.left = `${left + column * zoom}px`;
    return node;
  }

  /** Puts the cursor on a pixel and shows its text, or with null hides both. */
  #moveTo(pixel) {
    this.#cursor = pixel;
    const text = pixel && this.#describe?.(...pixel);
    showText(this.#find("output"), text);
    const ring = this.#find(".cursor");
    ring.hidden = !text;
    if (text) this.#place(ring, pixel[0] + 0.5, pixel[1] + 0.5);
  }
}
