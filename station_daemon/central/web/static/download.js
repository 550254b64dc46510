// Links to what the map shows, as files from the API.

import { byId, element, fill, small } from "./dom.js";
import { date, hourMinute, isoTime, zoneName } from "./times.js";
import { sentence } from "./words.js";

const FORMATS = { csv: "CSV", geojson: "GeoJSON" };

function boxOf(/** @type {L.Map} */ map) {
  const view = map.getBounds();
  const [west, east] = [view.getWest(), view.getEast()].map((lon) => L.Util.wrapNum(lon, [-180, 180], true));
  const [south, north] = [Math.max(-90, view.getSouth()), Math.min(90, view.getNorth())];
  const box = view.getEast() - view.getWest() >= 360 ? [-180, south, 180, north] : [west, south, east, north];
  return box.map((degrees) => degrees.toFixed(5)).join(",");
}

/** With no `map`, the area is left out of the request. */
export function showDownloads(/** @type {View} */ view, /** @type {Filter} */ filter, /** @type {L.Map | null} */ map) {
  const [startMs, endMs] = [Math.ceil(view.range[0]), Math.floor(view.momentMs) + 1];
  const query = { from: isoTime(startMs), to: isoTime(endMs), ...(map && { bbox: boxOf(map) }), ...filter.parameters };
  const row = (/** @type {string} */ kind, /** @type {string} */ title) => {
    const links = Object.entries(FORMATS).map(([format, name]) => {
      const href = `api/v1/${kind}?${new URLSearchParams({ ...query, format })}`;
      return element("a", { href, download: "", class: "button", "aria-label": `${title} as ${name}` }, name);
    });
    return element("div", { class: "title" }, element("b", {}, title), ...links);
  };
  const until = `${date(endMs) === date(startMs) ? "" : `${date(endMs)} `}${hourMinute(endMs)} ${zoneName(endMs)}`;
  const where = map ? "in the area on screen" : "everywhere, so that the request does not give your place away";
  const words = `From ${date(startMs)} ${hourMinute(startMs)} to ${until}, ${filter.isSet ? "filtered, " : ""}${where}`;
  fill(byId("download"), row("strokes", "Strokes"), row("flashes", "Flashes"), small(sentence(words)));
}
