// The video panel: a key frame, with its range frame warped and laid over it if it has one.
// `overlay_part` in wire.py describes the mapping between the two.

import { paint } from "./colours.js";
import { byId } from "./dom.js";
import { joined, utc } from "./format.js";
import { ImagePanel } from "./image-panel.js";
import { layerOf, pixelReadout } from "./layers.js";
import { floats } from "./wire.js";

export const videoPanel = new ImagePanel(byId("overlay"));
const opacity = byId("opacity");
const layer = document.createElement("canvas");
let picture = null;

/**
 * Returns a function from a picture pixel to the flat index of the range pixel under it, or -1. The
 * homography `m` gives a cell, which is a range pixel unless there is a `lookup`.
 */
function rangeIndexer({ picture_to_cell: m, cells, shape, lookup }) {
  const indices = lookup && floats(lookup);
  const columns = indices ? cells[1] : shape[1];
  return (row, column) => {
    const y = row + 0.5;
    const x = column + 0.5;
    const w = m[6] * y + m[7] * x + m[8];
    const down = (m[0] * y + m[1] * x + m[2]) / w;
    const across = (m[3] * y + m[4] * x + m[5]) / w;
    if (!(down >= 0 && down < cells[0] && across >= 0 && across < cells[1])) return -1;
    const at = Math.floor(down) * columns + Math.floor(across);
    return !indices ? at : indices[at] >= 0 ? indices[at] : -1;
  };
}

/** Resamples a range frame's values onto the picture's pixels, by nearest neighbour. */
function warpToPicture(values, indexUnder, { height, width }) {
  const warped = new Float32Array(height * width);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      const at = indexUnder(row, column);
      warped[row * width + column] = at < 0 ? NaN : values[at];
    }
  }
  return warped;
}

/** Draws the picture, then the range layer over it at the chosen opacity. */
function compose() {
  if (!picture) return;
  const context = videoPanel.canvas.getContext("2d");
  context.globalAlpha = 1;
  context.drawImage(picture, 0, 0);
  context.globalAlpha = opacity.value / 100;
  context.drawImage(layer, 0, 0);
}
opacity.oninput = compose;

function caption({ range, time_us: rangeUs, video_time_us: videoUs, warnings }) {
  const ms = (rangeUs - videoUs) / 1000;
  const offset = `${Math.abs(ms).toFixed(1)} ms ${ms < 0 ? "earlier" : "later"}`;
  return joined(
    videoUs === null ? "Key frame" : `Key frame ${utc(videoUs)}`,
    range && `range ${ms ? offset : "of the same instant"}`,
    warnings?.length && `in doubt: ${warnings.join(", ")}`,
  );
}

/** Paints the range layer, and returns the function that gives the readout of a picture pixel. */
function layOver(overlay) {
  const indexUnder = rangeIndexer(overlay);
  const { title, values, colours, limits } = layerOf(overlay, videoPanel.scale);
  const painted = paint(warpToPicture(values, indexUnder, picture), picture.width, colours, limits);
  layer.getContext("2d").putImageData(painted, 0, 0);
  videoPanel.title = `${title} over video`;
  return (row, column) => {
    const [at, columns] = [indexUnder(row, column), overlay.shape[1]];
    return at < 0 ? "outside the range image" : pixelReadout(overlay, Math.floor(at / columns), at % columns);
  };
}

/** Draws a `video` or an `overlay` part, whose decoded JPEG is `video.picture`. */
export function showVideo(video) {
  picture = video?.picture;
  opacity.parentNode.hidden = !video?.range;
  if (!video?.range) {
    videoPanel.clear();
    videoPanel.title = "Video";
  }
  if (!picture) return;
  [layer.height, layer.width] = [picture.height, picture.width];
  videoPanel.show([picture.height, picture.width], caption(video), video.range ? layOver(video) : null);
  compose();
}
