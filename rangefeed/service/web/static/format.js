// Formats numbers, times and positions for people to read.

/** Joins the parts with dots, leaving out any that is empty, false or zero. */
export const joined = (...parts) => parts.filter(Boolean).join(" · ");

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return `${Math.round(seconds / 3600)} h`;
}

export function utc(timeUs) {
  const date = new Date(Math.floor(timeUs / 1000));
  return Number.isNaN(date.getTime()) ? "no valid time" : date.toISOString().replace("T", " ");
}

export function position({ latitude, longitude }) {
  const angle = (degrees, [plus, minus]) =>
    `${Math.abs(degrees).toFixed(5)}° ${degrees < 0 ? minus : plus}`;
  return `${angle(latitude, "NS")} ${angle(longitude, "EW")}`;
}

/** Puts spaces in an MGRS reference: 32TLS7790684182 becomes 32T LS 77906 84182. */
export const spacedGrid = (mgrs) => mgrs.replace(/^(\d*\D)(\D\D)(\d{5})(\d{5})$/, "$1 $2 $3 $4");

/** Returns the greatest of 1, 2, 5, 10, 20 ... that is not above `value`. */
export function roundBelow(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([5, 2].find((factor) => factor * power <= value) ?? 1);
}
