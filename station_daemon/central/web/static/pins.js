// Stations and places on the map.

import { element } from "./dom.js";
import { boundsOf, lonNear } from "./geo.js";

const NAMED_FIRST = ["warning", "down", "attention", "all_clear", "unknown", "up"];

function pin(point, ...children) {
  const icon = L.divIcon({ className: "", iconSize: [0, 0], html: element("div", { class: "pin" }, ...children) });
  return L.marker(point, { icon, keyboard: false });
}

export class Pins {
  #layer = L.layerGroup();
  #drawn = "";
  stations = [];
  #places = [];

  constructor(map, onStationClick) {
    [this.map, this.onStationClick] = [map, onStationClick];
    this.#layer.addTo(map);
    map.on("moveend", () => this.#draw());
    map.on("zoomend", () => requestAnimationFrame(() => this.#thinNames()));
  }

  get all() {
    return [...this.stations, ...this.#places];
  }

  show(stations, places) {
    [this.stations, this.#places] = [stations.filter((station) => station.lat !== null), places];
    this.#draw();
  }

  fit() {
    if (this.all.length) this.map.fitBounds(boundsOf(this.all).pad(0.15), { maxZoom: 9, animate: false });
  }

  #near({ lat, lon }) {
    return [lat, lonNear(lon, this.map.getCenter().lng)];
  }

  #draw() {
    const looks = (one) => [one.station, one.name, one.radius_km, one.state, this.#near(one).map((n) => n.toFixed(4))];
    const wanted = JSON.stringify(this.all.map(looks));
    if (wanted === this.#drawn) return;
    this.#drawn = wanted;
    this.#layer.clearLayers();
    for (const place of this.#places) this.#drawPlace(place);
    for (const station of this.stations) this.#drawStation(station);
    this.#thinNames();
  }

  /** Where names would overlap, the one most in need of attention is kept. */
  #thinNames() {
    const rank = (name) => NAMED_FIRST.indexOf(name.dataset.state);
    const names = [...this.map.getContainer().querySelectorAll(".pin span")].sort((a, b) => rank(a) - rank(b));
    const boxes = names.map((name) => name.getBoundingClientRect());
    const kept = [];
    boxes.forEach(({ left, top, right, bottom }, index) => {
      const box = L.bounds([left, top + 2], [right, bottom - 2]);
      const covered = kept.some((other) => other.overlaps(box));
      names[index].classList.toggle("covered", covered);
      if (!covered) kept.push(box);
    });
  }

  #drawStation(station) {
    const state = { "data-state": station.state };
    const symbol = element("i", { class: "station", title: station.station, ...state });
    pin(this.#near(station), symbol, element("span", state, station.station))
      .on("click", () => this.onStationClick(station.station))
      .addTo(this.#layer);
  }

  #drawPlace(place) {
    const dashArray = place.state === "unknown" ? "3 4" : null;
    const style = { className: "radius", weight: 1.5, fillOpacity: 0.06, dashArray, interactive: false };
    const circle = L.circle(this.#near(place), { radius: place.radius_km * 1000, ...style }).addTo(this.#layer);
    circle.getElement().dataset.state = place.state;
    const top = [circle.getBounds().getNorth(), circle.getLatLng().lng];
    pin(top, element("span", { class: "above", "data-state": place.state }, place.name)).addTo(this.#layer);
  }
}
