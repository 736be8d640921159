// Keeps the live feed's WebSocket open while the tab is visible, and reconnects when it is lost.
//
// The page pulls: it asks for the next reply only when it has drawn the last, so a slow browser
// skips frames and never falls behind. live.py is the other end.

import { partsOf } from "./wire.js";

const RETRY_MS = 1000;
const REPLY_TIMEOUT_MS = 6000; // replies come every second, and a cut cable closes no socket
const TRY_AGAIN_LATER = 1013; // the close code of a daemon that has too many viewers

export class Connection {
  #socket = null;
  #timer = null;
  #choice = {};
  #onPart;
  #onLost;

  /** `onPart(part)` gets each part of a reply, and `onLost(isFull)` each loss of the feed. */
  constructor(onPart, onLost) {
    this.#onPart = onPart;
    this.#onLost = onLost;
    document.addEventListener("visibilitychange", () => this.#open());
  }

  /** Reconnects for another { source, stream }. An empty name means the first. */
  subscribe(choice) {
    this.#choice = choice;
    this.#open();
  }

  #open() {
    this.#close();
    if (document.hidden) return;
    const url = new URL("live", import.meta.url);
    url.protocol = url.protocol.replace("http", "ws");
    url.search = new URLSearchParams(this.#choice);
    const socket = (this.#socket = new WebSocket(url));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => this.#requestNext(socket);
    socket.onclose = ({ code }) => this.#reconnectLater(code === TRY_AGAIN_LATER);
    socket.onmessage = async ({ data }) => {
      for (const part of partsOf(data)) {
        if (socket === this.#socket) await this.#onPart(part);
      }
      requestAnimationFrame(() => this.#requestNext(socket));
    };
    this.#expectReply();
  }

  #requestNext(socket) {
    if (socket.readyState !== WebSocket.OPEN) return;
    socket.send("next");
    this.#expectReply();
  }

  #expectReply() {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#reconnectLater(false), REPLY_TIMEOUT_MS);
  }

  #reconnectLater(isFull) {
    this.#close();
    this.#onLost(isFull);
    this.#timer = setTimeout(() => this.#open(), RETRY_MS);
  }

  #close() {
    clearTimeout(this.#timer);
    if (!this.#socket) return;
    this.#socket.onclose = this.#socket.onmessage = null;
    this.#socket.close();
    this.#socket = null;
  }
}
