// Storm cells: on the map their outlines, tracks and the way ahead, and a list of the most active.

import { arrange, byId, element, fill, small } from "./dom.js";
import { lonNear } from "./geo.js";
import { Drawing, addEdged, addPane, onMap, pin } from "./map.js";
import { thinNames } from "./pins.js";
import { compass, number, position } from "./words.js";

const MAX_DRAWN = 60;
const MAX_LISTED = 4;
const OUTLINED_FROM_PX = 18; // lines would hide the strokes of a smaller cell
const LABELLED_FROM_PX = 45; // a shorter arrow has no room for its minutes
const TRENDS = { growing: "Growing", steady: "Steady", fading: "Fading", new: "New" };

const isOneOfTwo = (/** @type {Cell} */ cell) => cell.weight < 0.9; // its strokes have a second solution, with a cell of its own

function motion(/** @type {Cell} */ { speed_km_h: speed, heading_deg: heading }) {
  if (speed === null) return "motion not yet known";
  return speed < 3 || heading === null ? "hardly moving" : `moving ${compass(heading)} at ${number(speed)} km/h`;
}

export class Cells extends Drawing {
  /** @type {Cell[]} */ #cells = [];
  /** @type {HTMLElement[]} */ #rows = [];

  constructor(/** @type {L.Map} */ map, /** @type {Towns} */ towns, /** @type {(cell: Cell) => void} */ onClick) {
    super(map);
    this.towns = towns;
    this.onClick = onClick;
    addPane(map, "cells", 355); // over the strokes, and under the rings of places
    map.on("moveend", () => this.#draw());
  }

  get anyAhead() {
    return this.#cells.some((cell) => cell.ahead.length);
  }

  show(/** @type {Cell[]} */ cells, /** @type {boolean} */ onTheMap) {
    const active = [...cells].sort((a, b) => b.strokes_per_min - a.strokes_per_min);
    this.#cells = onTheMap ? active : [];
    this.#draw();
    byId("cells-section").hidden = !cells.length;
    fill(byId("cells-count"), cells.length > MAX_LISTED && `the ${MAX_LISTED} most active of ${cells.length}`);
    arrange(byId("cells"), active.slice(0, MAX_LISTED).map((cell, index) => this.#row(cell, index)));
  }

  #row(/** @type {Cell} */ cell, /** @type {number} */ index) {
    const row = (this.#rows[index] ??= element("button", { class: "cell-row", type: "button" }));
    row.onclick = () => this.onClick(cell);
    const where = this.towns.describe(cell) ?? position(cell.lat, cell.lon, 1);
    const trend = element("span", { class: "trend", "data-trend": cell.trend }, TRENDS[cell.trend]);
    const rate = `${number(cell.strokes_per_min, cell.strokes_per_min < 10 ? 1 : 0)} strokes/min`;
    const doubt = isOneOfTwo(cell) && small(`One of two places: ${number(100 * cell.weight)}% that it is here`);
    return fill(row, element("div", { class: "title" }, element("b", {}, where), trend), small(`${rate} · ${motion(cell)}`), doubt);
  }

  #draw() {
    const view = this.map.getBounds().pad(0.5);
    const cells = this.#cells.filter((cell) => view.contains(onMap(this.map, cell))).slice(0, MAX_DRAWN);
    if (!this.clearFor([cells, this.map.getZoom(), Math.round(this.map.getCenter().lng / 90)])) return;
    for (const cell of cells) this.#drawCell(cell);
    thinNames(this.map);
  }

  #drawCell(/** @type {Cell} */ cell) {
    const centre = L.latLng(onMap(this.map, cell));
    const near = (/** @type {LatLon[]} */ points) => points.map(([lat, lon]) => L.latLng(lat, lonNear(lon, centre.lng)));
    /** @param {(style: L.PolylineOptions) => L.Path} make @param {EdgedStyle} style */
    const add = (make, style) => addEdged(this.layer, make, { pane: "cells", ...style });
    const [outline, track, ahead] = [cell.outline, cell.track, cell.ahead].map(near);
    const sizePx = L.bounds(outline.map((point) => this.map.latLngToLayerPoint(point))).getSize();
    if (Math.max(sizePx.x, sizePx.y) >= OUTLINED_FROM_PX) {
      const dashArray = isOneOfTwo(cell) ? "4 4" : undefined;
      add((style) => L.polygon(outline, style), { className: "cell", dashArray, weight: 1.2, fill: false, smoothFactor: 0 });
      add((style) => L.polyline([...track, centre], style), { className: "track", weight: 2.2, dashArray: "0 7" });
    }
    const end = ahead.at(-1);
    if (!end) return;
    const [tail, tip] = [centre, end].map((point) => this.map.latLngToLayerPoint(point));
    const lengthPx = tail.distanceTo(tip);
    if (lengthPx < 6) return;
    const [along, toMap] = [tip.subtract(tail).divideBy(lengthPx), this.map.layerPointToLatLng.bind(this.map)];
    const across = L.point(-along.y, along.x);
    /** @param {L.Point} point @param {number} back @param {number} wide */
    const bar = (point, back, wide) => [-1, 1].map((side) => toMap(point.subtract(along.multiplyBy(back)).add(across.multiplyBy(side * wide))));
    const [left, right] = bar(tip, 7, 4.5);
    const ticks = lengthPx < LABELLED_FROM_PX / 2 ? [] : ahead.slice(0, -1).map((point) => bar(this.map.latLngToLayerPoint(point), 0, 3));
    add((style) => L.polyline([[centre, ...ahead], [left, end, right], ...ticks], style), { className: "heading", weight: 1.8 });
    if (lengthPx < LABELLED_FROM_PX) return;
    const label = element("span", { class: "name minutes", "data-state": "cell" }, "30 min");
    pin(toMap(tip.add(along.scaleBy(L.point(28, 12)))), label).addTo(this.layer);
  }
}
