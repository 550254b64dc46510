// Times in the zone that the viewer has chosen: the browser's own, or UTC.

import { recall, remember } from "./remembered.js";

export const MINUTE_MS = 60_000;
const TYPED = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d(?:[.,]\d+)?)?(?: ?(?:Z|UTC)|([-+ ])(\d\d)(?::?(\d\d))?)?)?$/i;

let inUtc = recall("utc") === true;

export function switchZone() {
  remember("utc", (inUtc = !inUtc));
}

export const offsetMs = (/** @type {number} */ ms) => (inUtc ? 0 : -new Date(ms).getTimezoneOffset() * MINUTE_MS);
export const isoTime = (/** @type {number} */ ms) => new Date(ms).toISOString();
export const parseTime = (/** @type {Time} */ text) => Date.parse(text.replace(/(\.\d{3})\d+/, "$1"));

const shownTime = (/** @type {number} */ ms) => isoTime(ms + offsetMs(ms));
export const date = (/** @type {number} */ ms) => shownTime(ms).slice(0, 10);
export const hourMinute = (/** @type {number} */ ms) => shownTime(ms).slice(11, 16);
export const timeOfDay = (/** @type {number} */ ms) => shownTime(ms).slice(11, 19);

/** The API's time of day with all its nine decimals. */
export const exactTime = (/** @type {Time} */ text) => timeOfDay(parseTime(text)) + text.slice(19, -1);

export function zoneName(/** @type {number} */ ms) {
  const minutes = Math.round(Math.abs(offsetMs(ms)) / MINUTE_MS);
  const past = minutes % 60 ? `:${String(minutes % 60).padStart(2, "0")}` : "";
  return minutes ? `UTC${offsetMs(ms) < 0 ? "−" : "+"}${Math.floor(minutes / 60)}${past}` : "UTC";
}

/** To and from the value of a datetime-local field. */
export const fieldText = (/** @type {number} */ ms) => shownTime(ms).slice(0, 16);
export const parseField = (/** @type {string} */ text) => Date.parse(inUtc ? `${text}Z` : text);

/** ISO 8601 as the API takes it: UTC unless it has an offset, whose plus sign a URL turns into a space. Else NaN. */
export function parseTyped(/** @type {string} */ text) {
  const [, day, minute = "00:00", seconds = ":00", sign, hours = "0", minutes = "0"] = TYPED.exec(text.trim()) ?? [];
  const ms = parseTime(`${day}T${minute}${seconds.replace(",", ".")}Z`);
  if (Number.isNaN(ms) || !isoTime(ms).startsWith(day) || Number(hours) > 23 || Number(minutes) > 59) return NaN; // 30 February parses
  return ms - (sign === "-" ? -1 : 1) * (60 * Number(hours) + Number(minutes)) * MINUTE_MS;
}
