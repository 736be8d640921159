// Draws a mark's numbered pin on a canvas, for the map and the snapshot. It looks like `.pin` in
// the style sheet.

/** Draws a pin whose tip is at (x, y). */
export function drawPin(context, x, y, number) {
  context.save();
  context.setLineDash([]);
  Object.assign(context, { fillStyle: "#fff", strokeStyle: "#000", lineWidth: 1, textAlign: "center" });
  context.beginPath();
  context.moveTo(x, y);
  context.arc(x, y - 13, 9, 0.75 * Math.PI, 0.25 * Math.PI);
  context.closePath();
  context.fill();
  context.stroke();
  Object.assign(context, { fillStyle: "#000", font: "bold 11px system-ui, sans-serif" });
  context.fillText(number, x, y - 9);
  context.restore();
}
