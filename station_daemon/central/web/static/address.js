// What the page's address keeps: the time (?minutes=20, or ?from=...&to=...), the filter, and #zoom/lat/lon.

import { isoTime, parseTyped } from "./times.js";

const DEFAULT_MINUTES = 60;
const MAX_MINUTES = 7 * 1440;

const given = () => new URLSearchParams(location.search);

export const isRange = (/** @type {number[]} */ [startMs, endMs]) => startMs >= 0 && startMs < endMs && endMs < Date.UTC(2250, 0);

function readRange(/** @type {number} */ nowMs) {
  const range = ["from", "to"].map((name) => {
    const text = given().get(name) ?? (name === "to" ? isoTime(Math.ceil(nowMs)) : null);
    if (text === null) throw new Error("it has “to” but no “from”");
    if (Number.isNaN(parseTyped(text))) throw new Error(`“${text.slice(0, 40)}” is not a time such as 2026-07-02T12:00+02:00`);
    return parseTyped(text);
  });
  if (!isRange(range)) throw new Error("“from” must be before “to”, and both between 1970 and 2250");
  return range;
}

/** The `range` of a replay, or the `minutes` of the live view with the `mistake`, if any, that led there. */
export function readTime(/** @type {number} */ nowMs) {
  try {
    if (given().has("from") || given().has("to")) return { range: readRange(nowMs), minutes: DEFAULT_MINUTES };
    const minutes = Math.round(Number(given().get("minutes") ?? DEFAULT_MINUTES));
    if (!(minutes >= 1)) throw new Error("“minutes” must be a number, 1 or more");
    return { minutes: Math.min(minutes, MAX_MINUTES) };
  } catch (error) {
    return { minutes: DEFAULT_MINUTES, mistake: /** @type {Error} */ (error).message };
  }
}

export const readQuery = (/** @type {string} */ name) => given().get(name);

/** Sets these parameters, or removes those that are empty, and keeps the rest. */
export function writeQuery(/** @type {Record<string, string | Nothing>} */ values) {
  const query = given();
  for (const [name, value] of Object.entries(values)) {
    if (value) query.set(name, value);
    else query.delete(name);
  }
  const text = query.toString().replaceAll("%3A", ":");
  history.replaceState(null, "", location.pathname + (text && `?${text}`) + location.hash);
}

export function writeTime(/** @type {{ range?: number[], minutes?: number }} */ { range, minutes }) {
  const [from, to] = (range ?? []).map((ms) => isoTime(ms).replace(".000", ""));
  writeQuery({ from, to, minutes: minutes !== DEFAULT_MINUTES && minutes?.toString() });
}

/** @returns {[centre: LatLon, zoom: number] | null} */
export function readView() {
  const [zoom, lat, lon] = location.hash.slice(1).split("/").map(parseFloat);
  return zoom >= 0 && Math.abs(lat) <= 90 && Math.abs(lon) <= 180 ? [[lat, lon], zoom] : null;
}

export function writeView(/** @type {L.Map | null} */ map) {
  const centre = map?.getCenter().wrap();
  const hash = map && centre ? `#${map.getZoom()}/${centre.lat.toFixed(4)}/${centre.lng.toFixed(4)}` : "";
  history.replaceState(null, "", location.pathname + location.search + hash);
}
