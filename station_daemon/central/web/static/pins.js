// Stations and places on the map.

import { element } from "./dom.js";
import { Drawing, addEdged, onMap, pin } from "./map.js";

const NAMED_FIRST = ["chosen", "warning", "approaching", "mine", "down", "attention", "all_clear", "unknown", "up", "cell"];

/** Where names would overlap, the one most in need of attention is kept. */
export function thinNames(/** @type {L.Map} */ map) {
  /** @param {Element} name */
  const rank = (name) => NAMED_FIRST.indexOf(name.classList.contains("chosen") ? "chosen" : (name.getAttribute("data-state") ?? ""));
  const names = [...map.getContainer().querySelectorAll(".pin .name")].sort((a, b) => rank(a) - rank(b));
  const boxes = names.map((name) => name.getBoundingClientRect());
  /** @type {L.Bounds[]} */ const kept = [];
  boxes.forEach(({ left, top, right, bottom }, index) => {
    const box = L.bounds([left, top + 2], [right, bottom - 2]);
    const covered = kept.some((other) => other.overlaps(box));
    names[index].classList.toggle("covered", covered);
    if (!covered) kept.push(box);
  });
}

export class Pins extends Drawing {
  /** @type {ShownPlace[]} */ #places = [];
  /** @type {string | null} */ #chosen = null;
  /** @type {(Station & Point)[]} */ stations = [];

  /** `onDrawn()` is called whenever the pins have changed.
   * @param {L.Map} map @param {(name: string, event: L.LeafletMouseEvent) => void} onStationClick @param {() => void} onDrawn */
  constructor(map, onStationClick, onDrawn) {
    super(map);
    this.onStationClick = onStationClick;
    this.onDrawn = onDrawn;
    map.on("moveend", () => this.#draw());
    map.on("zoomend", () => requestAnimationFrame(() => thinNames(map)));
  }

  get all() {
    return [...this.stations, ...this.#places];
  }

  show(/** @type {Station[]} */ stations, /** @type {ShownPlace[]} */ places) {
    [this.stations, this.#places] = [stations.filter((station) => station.lat !== null), places];
    this.#draw();
  }

  /** Marks a station by its name; null marks none. */
  choose(/** @type {string | null} */ name) {
    this.#chosen = name;
    this.#draw();
  }

  #draw() {
    const names = [this.stations.map((one) => one.station), this.#places.map((one) => [one.name, one.radius_km])];
    const marks = this.all.map((one) => [one.state, onMap(this.map, one).map((degrees) => degrees.toFixed(4))]);
    if (!this.clearFor([this.#chosen, names, marks])) return;
    for (const place of this.#places) this.#drawPlace(place);
    for (const station of this.stations) this.#drawStation(station);
    thinNames(this.map);
    this.onDrawn();
  }

  #drawStation(/** @type {Station & Point} */ station) {
    const [state, chosen] = [{ "data-state": station.state }, station.station === this.#chosen];
    const symbol = element("i", { class: "station", title: station.station, ...state });
    const name = element("span", { class: chosen ? "name chosen" : "name", ...state }, station.station);
    pin(onMap(this.map, station), chosen && element("i", { class: "halo" }), symbol, name)
      .on("click", (event) => this.onStationClick(station.station, event))
      .addTo(this.layer);
  }

  #drawPlace(/** @type {ShownPlace} */ place) {
    const ring = (/** @type {L.PathOptions} */ style) => L.circle(onMap(this.map, place), { radius: place.radius_km * 1000, ...style });
    const [weight, dashArray] = [place.state === "warning" ? 3 : 1.5, place.state === "unknown" ? "3 4" : undefined];
    const circle = addEdged(this.layer, ring, { className: "radius", weight, dashArray, fillOpacity: 0.06 });
    circle.getElement()?.setAttribute("data-state", place.state);
    const top = L.latLng(circle.getBounds().getNorth(), circle.getLatLng().lng);
    pin(top, element("span", { class: "name above", "data-state": place.state }, place.name)).addTo(this.layer);
  }
}
