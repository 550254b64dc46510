// The Leaflet map, its controls and its tiles.

import { readView, writeView } from "./address.js";
import { element } from "./dom.js";
import { lonNear } from "./geo.js";
import { getUntilAnswered } from "./server.js";

const MAX_ZOOM = 18;

/** Strokes are drawn on one copy of the world, so the view may not be wider than that. */
function limitZoom(/** @type {L.Map} */ map) {
  map.setMinZoom(Math.max(1, Math.ceil(4 * Math.log2(map.getSize().x / 256)) / 4));
}

export function createMap() {
  const map = L.map("map", { zoomControl: false, zoomSnap: 0.25, maxZoom: MAX_ZOOM, trackResize: false });
  limitZoom(map);
  const [centre, zoom] = readView() ?? [L.latLng(25, 20), 0];
  map.setView(centre, zoom);
  map.attributionControl.setPrefix("Leaflet");
  L.control.zoom({ position: "topright" }).addTo(map);
  L.control.scale({ position: "bottomright", imperial: false }).addTo(map);
  new ResizeObserver(() => {
    map.invalidateSize();
    limitZoom(map);
  }).observe(map.getContainer());
  return map;
}

/** Whose the view is: the page fits it to the network until the viewer moves it, and again after the home button. */
export class Viewpoint {
  #chosen = readView() !== null;

  /** While `isPrivate()`, the view stays out of the address: people look at where they live. */
  constructor(/** @type {L.Map} */ map, /** @type {() => void} */ fitNetwork, /** @type {() => boolean} */ isPrivate) {
    this.map = map;
    this.fitNetwork = fitNetwork;
    for (const type of ["pointerdown", "wheel", "keydown"]) {
      map.getContainer().addEventListener(type, () => (this.#chosen = true), true);
    }
    map.on("moveend", () => this.#chosen && writeView(isPrivate() ? null : map));
    const label = "Show the whole network";
    const link = element("a", { href: "#", role: "button", title: label, "aria-label": label }, "⌂");
    L.DomEvent.on(link, "click dblclick", (event) => {
      L.DomEvent.stop(event);
      this.#chosen = false;
      writeView(null);
      fitNetwork();
    });
    const onAdd = () => element("div", { class: "leaflet-bar" }, link);
    Object.assign(new L.Control({ position: "topright" }), { onAdd }).addTo(map);
  }

  fitUnlessChosen() {
    if (!this.#chosen) this.fitNetwork();
  }

  /** Shows `radiusKm` round a point. */
  zoomTo(/** @type {Point} */ point, /** @type {number} */ radiusKm) {
    this.#chosen = true;
    this.map.fitBounds(L.latLng(onMap(this.map, point)).toBounds(2000 * radiusKm));
    scrollTo({ top: 0, behavior: "smooth" });
  }
}

/** On the copy of the world that the map shows. @type {(map: L.Map, point: Point) => LatLon} */
export const onMap = (map, { lat, lon }) => [lat, lonNear(lon, map.getCenter().lng)];

/** Markers and lines that are drawn again only when what they show has changed. */
export class Drawing {
  #drawn = "";

  constructor(/** @type {L.Map} */ map) {
    this.map = map;
    this.layer = L.layerGroup().addTo(map);
  }

  get any() {
    return this.layer.getLayers().length > 0;
  }

  /** Empties the layer and returns true, unless it shows these `looks` already. */
  clearFor(/** @type {unknown} */ looks) {
    const wanted = JSON.stringify(looks);
    if (wanted === this.#drawn) return false;
    this.#drawn = wanted;
    this.layer.clearLayers();
    return true;
  }
}

export function addPane(/** @type {L.Map} */ map, /** @type {string} */ name, /** @type {number} */ zIndex) {
  const pane = map.createPane(name);
  pane.style.zIndex = String(zIndex);
  return pane;
}

/** A marker of page elements, centred on a point. */
export function pin(/** @type {L.LatLngExpression} */ point, /** @type {Child[]} */ ...children) {
  const icon = L.divIcon({ className: "", iconSize: [0, 0], html: element("div", { class: "pin" }, ...children) });
  return L.marker(point, { icon, keyboard: false });
}

/** Adds a line or shape with a dark edge, which keeps it readable over a storm's dots. Returns the line.
 * @type {<Shape extends L.Path>(group: L.LayerGroup, make: (style: L.PolylineOptions) => Shape, style: EdgedStyle) => Shape} */
export function addEdged(group, make, { weight, ...style }) {
  make({ ...style, interactive: false, className: "edge", weight: weight + 2.5, fill: false }).addTo(group);
  return make({ interactive: false, weight, ...style }).addTo(group);
}

export async function addTilesAndCredits(/** @type {L.Map} */ map) {
  const settings = await getUntilAnswered("map/settings");
  const asHtml = (/** @type {string} */ text) => element("span", {}, text).innerHTML; // Leaflet takes credits as markup
  map.attributionControl.addAttribution(asHtml(settings.credit));
  if (!settings.tile_url) return;
  L.tileLayer(settings.tile_url, { attribution: asHtml(settings.tile_attribution), maxZoom: MAX_ZOOM }).addTo(map);
}
