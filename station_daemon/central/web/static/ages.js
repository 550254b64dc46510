// How a stroke's colour fades. Brightness falls all the way, so the order holds for every kind of colour vision.

import { MINUTE_MS } from "./times.js";

const STOPS = [
  [255, 255, 240],
  [255, 214, 74],
  [250, 140, 50],
  [222, 72, 92],
  [150, 58, 140],
  [84, 62, 140],
];

export const RAMP_CSS = `linear-gradient(to right, ${STOPS.map((stop) => `rgb(${stop})`)})`;

/** The age at the ramp's end: the view's span, or as much of it as there was room for. */
export function oldestAgeMs(/** @type {View} */ { spanMs, momentMs, strokes }) {
  return Math.min(spanMs, MINUTE_MS * Math.max(1, Math.ceil((momentMs - strokes.missingUntilMs) / MINUTE_MS)));
}

/** Place on the ramp, from 0 to 1. The root spends more colours on the recent past: its middle is a quarter span.
 * @param {number} ageMs @param {number} spanMs */
export const fade = (ageMs, spanMs) => Math.sqrt(Math.max(0, Math.min(1, ageMs / spanMs)));

/** [red, green, blue] at a place on the ramp. */
export function colour(/** @type {number} */ faded) {
  const place = faded * (STOPS.length - 1);
  const index = Math.min(Math.floor(place), STOPS.length - 2);
  return STOPS[index].map((from, part) => Math.round(from + (STOPS[index + 1][part] - from) * (place - index)));
}
