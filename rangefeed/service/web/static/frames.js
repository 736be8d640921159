// The range panel: the frame on show, coloured by the chosen layer, with its caption.

import { paint } from "./colours.js";
import { byId } from "./dom.js";
import { joined, utc } from "./format.js";
import { ImagePanel } from "./image-panel.js";
import { layerOf, pixelReadout } from "./layers.js";

export const rangePanel = new ImagePanel(byId("range"));

/** Draws a `frame` part, or with null says that none has come. */
export function showFrame(frame) {
  if (!frame) {
    rangePanel.clear();
    return rangePanel.note("No ST 1002 range frame has come.");
  }
  const [rows, columns] = frame.whole_shape;
  const caption = joined(
    utc(frame.time_us),
    `${rows} × ${columns} ${frame.kind}`,
    frame.step > 1 && `1 pixel in ${frame.step} each way`,
    frame.missing_sections && `sections missing: ${frame.missing_sections}`,
    frame.warnings.length && `in doubt: ${frame.warnings.join(", ")}`,
  );
  const { title, values, colours, limits, problem } = layerOf(frame, rangePanel.scale);
  rangePanel.title = title;
  rangePanel.note(limits ? problem : "This frame holds no values.");
  const context = rangePanel.show(frame.shape, caption, (row, column) => pixelReadout(frame, row, column));
  context.putImageData(paint(values, frame.shape[1], colours, limits), 0, 0);
}
