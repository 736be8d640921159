// Prints the range at the centre of each frame.
//
// npm install
// node subscriber.mjs [HOST [PORT [TOPIC]]]
//
// TOPIC may end in /range or in /packed.

import { inflateSync } from "node:zlib";
import { decode } from "cbor-x";
import mqtt from "mqtt";

const [host = "127.0.0.1", port = "1883", topic = "rangefeed/+/range"] = process.argv.slice(2);

// Decodes an image of a `packed` message. docs/reference/messages.md has the format.
function unpacked({ data, step, by_columns: byColumns }, rows, columns) {
  const octets = inflateSync(data);
  const values = new Float32Array(rows * columns).fill(NaN);
  const bits = new Int32Array(values.buffer);
  const plane = (octets.length - values.length) / 4;
  for (let n = 0, code = 0, large = values.length; n < values.length; n++) {
    let folded = octets[n];
    if (folded === 255) continue; // a pixel with no value
    if (folded === 254) {
      // The difference did not fit in a byte, so read it from the four byte planes.
      folded = [0, 1, 2, 3].reduce((sum, k) => sum | (octets[large + k * plane] << (8 * k)), 0);
      large++;
    }
    // Undo the zigzag encoding, and add the difference to the previous code.
    code = (code + ((folded >>> 1) ^ -(folded & 1))) | 0;
    const at = byColumns ? (n % rows) * columns + Math.floor(n / rows) : n;
    if (step) values[at] = code * step;
    else bits[at] = code;
  }
  return values;
}

const client = mqtt.connect({ host, port: Number(port) });
client.on("error", (error) => console.error(error.message));
client.on("message", (_topic, payload) => {
  const frame = decode(payload);
  // cbor-x leaves an array as tag 40, whose value is [shape, Float32Array].
  const { rows, columns, range } = frame;
  const ranges = range.data ? unpacked(range, rows, columns) : range.value[1];
  const centre = ranges[(rows >> 1) * columns + (columns >> 1)]; // NaN where there was no return
  console.log(`${frame.source} ${frame.time_us} ${rows}x${columns} ${centre.toFixed(2)} m`);
});
client.once("connect", async () => {
  await client.subscribeAsync(topic, { qos: 1 });
  console.log(`subscribed to ${topic}`);
});
