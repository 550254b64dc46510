// The names of towns, over the strokes. Where none is in view, signs at the map's edge point to the nearest.

import { contextOf, element } from "./dom.js";
import { bearingDeg, distanceKm } from "./geo.js";
import { Drawing, addPane, onMap, pin } from "./map.js";
import { compass, number } from "./words.js";

const MAX_TOWNS = 50;
const SIGNS = 3;
const SIGNS_FROM_ZOOM = 9;
const NEAR_KM = 150; // beyond this a town does not help to say where something is
const ARROWS = "↑↗→↘↓↙←↖";
// Where a name may stand, in the order tried: its box's corner from the town, in its own widths and heights.
const SIDES = { right: [0, -0.5], left: [-1, -0.5], below: [-0.5, 0], above: [-0.5, -1] };

export class Towns extends Drawing {
  /** @type {Town[]} */ #towns = [];
  #ruler = contextOf(element("canvas", {}));

  constructor(/** @type {L.Map} */ map) {
    super(map);
    addPane(map, "towns", 360);
    map.on("moveend", () => requestAnimationFrame(() => this.draw())); // after the pins, which come first
  }

  /** The most important first. */
  set(/** @type {Basemap["towns"]} */ towns) {
    this.#towns = towns.map(([name, lat, lon, rank]) => ({ name, lat, lon, rank }));
    this.draw();
  }

  /** Such as "25 km NE of Otar", or null. */
  describe(/** @type {Point} */ point) {
    const [nearest] = this.#nearest(point);
    if (!nearest) return null;
    const { town, km } = nearest;
    return km < 10 ? `Over ${town.name}` : `${number(km)} km ${compass(bearingDeg(town, point))} of ${town.name}`;
  }

  draw() {
    const container = this.map.getContainer();
    const corner = container.getBoundingClientRect();
    const others = ".pin > :not(.town, .covered), .leaflet-control, #menus, #legend";
    const taken = [...document.querySelectorAll(others)].map((node) => {
      const { left, top, right, bottom } = node.getBoundingClientRect();
      return L.bounds([left - corner.left, top - corner.top], [right - corner.left, bottom - corner.top]);
    });
    const textPx = 0.82 * parseFloat(getComputedStyle(container).fontSize);
    this.#ruler.font = `${textPx}px system-ui, sans-serif`;
    const room = { taken, textPx, whole: L.bounds([0, 0], this.map.getSize()) };
    this.layer.clearLayers();
    const [zoom, view] = [this.map.getZoom(), this.map.getBounds()];
    const stations = new Set([...container.querySelectorAll(".pin > .name:not(.covered)")].map((name) => name.textContent.toLowerCase()));
    let named = 0;
    for (const town of this.#towns) {
      if (town.rank > 1.7 * zoom - 3.5 || named >= MAX_TOWNS) break;
      if (town.lat < view.getSouth() || town.lat > view.getNorth() || stations.has(town.name.toLowerCase())) continue;
      if (this.#name(town.name, this.map.latLngToContainerPoint(onMap(this.map, town)), "town", room)) named++;
    }
    if (named < 2 && zoom >= SIGNS_FROM_ZOOM) this.#drawSigns(room);
  }

  #nearest(/** @type {Point} */ point) {
    const near = this.#towns.filter((town) => Math.abs(town.lat - point.lat) < NEAR_KM / 110);
    const withDistance = near.map((town) => ({ town, km: distanceKm(town, point) })).filter(({ km }) => km < NEAR_KM);
    return withDistance.sort((a, b) => a.km - b.km);
  }

  #drawSigns(/** @type {Room} */ room) {
    const [{ lat, lng: lon }, middle] = [this.map.getCenter(), room.whole.getCenter()];
    for (const { town, km } of this.#nearest({ lat, lon }).slice(0, SIGNS)) {
      const way = this.map.latLngToContainerPoint(onMap(this.map, town)).subtract(middle);
      const atEdge = Math.min(middle.x / Math.abs(way.x), middle.y / Math.abs(way.y));
      const arrow = ARROWS[Math.round(bearingDeg({ lat, lon }, town) / 45) % 8];
      const text = `${arrow} ${town.name} ${number(km)} km`;
      const put = (/** @type {number} */ inwards) => this.#name(text, middle.add(way.multiplyBy(inwards * atEdge)), "town sign", room);
      if (atEdge < 1) [0.9, 0.7, 0.5, 0.3].some(put);
    }
  }

  /** Whether there was room for it. @param {string} text @param {L.Point} point @param {string} kind @param {Room} room */
  #name(text, point, kind, { taken, textPx, whole }) {
    if (!whole.contains(point)) return false;
    const size = L.point(this.#ruler.measureText(text).width + textPx, 1.7 * textPx);
    for (const [side, [widths, heights]] of Object.entries(SIDES)) {
      const corner = point.add(size.scaleBy(L.point(widths, heights)));
      const box = L.bounds(corner, corner.add(size));
      if (!whole.contains(box) || taken.some((other) => other.overlaps(box))) continue;
      taken.push(box);
      const marker = pin(this.map.containerPointToLatLng(point), element("span", { class: kind, "data-side": side }, text));
      L.setOptions(marker, { pane: "towns", interactive: false });
      marker.addTo(this.layer);
      return true;
    }
    return false;
  }
}
