// Decodes the daemon's binary replies. wire.py writes them, and lists the types of part.
//
//   reply = part, part, ...
//   part  = piece (a JSON header), then a piece for each name in the header's `blobs`
//   piece = length (4 bytes, big-endian), content, zeros up to a multiple of 4 bytes

/** Yields each part as its header, with every blob added under its name as a view of `buffer`. */
export function* partsOf(buffer) {
  const view = new DataView(buffer);
  let at = 0;
  function piece() {
    const bytes = new Uint8Array(buffer, at + 4, view.getUint32(at));
    at += 4 + Math.ceil(bytes.length / 4) * 4;
    return bytes;
  }
  while (at < buffer.byteLength) {
    const part = JSON.parse(new TextDecoder().decode(piece()));
    for (const name of part.blobs) part[name] = piece();
    yield part;
  }
}

/** Views a blob as float32 values, without copying it. */
export const floats = (bytes) => new Float32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4);
