// The chosen stroke: a card of its facts, and on the map its ellipse, its stations and its second solution.

import { byId, element, facts, fill } from "./dom.js";
import { ellipse, greatCircle, lonNear } from "./geo.js";
import { get } from "./server.js";
import { length, number, position, sentence, signed } from "./words.js";

const [CHOSEN, SECOND] = ["#7cc4ff", "#f5bd4f"];
const LONGEST_DRAWN_M = 5e6; // a longer semi-axis would wrap round the poles

const exactTime = (text) => text.slice(11, -1);
const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));

function button(label, onclick) {
  return Object.assign(element("button", { type: "button" }, label), { onclick });
}

function pickTable(picks) {
  const cells = (pick) => [pick.station, `${signed(pick.residual_ns)} ns`, `± ${number(pick.sigma_ns)} ns`];
  const head = element("thead", {}, row("th", ["Station", "Residual", "Expected"]));
  return element("table", {}, head, element("tbody", {}, ...picks.map((pick) => row("td", cells(pick)))));
}

export class Details {
  key = null;
  #stroke = null;
  #layer = L.layerGroup();
  #card = byId("details");

  constructor(map, pins) {
    [this.map, this.pins] = [map, pins];
    this.#layer.addTo(map);
    map.on("moveend", () => this.#drawOnMap());
    addEventListener("keydown", (event) => event.key === "Escape" && this.close());
  }

  close() {
    [this.key, this.#stroke, this.#card.hidden] = [null, null, true];
    this.#drawOnMap();
  }

  async open(key) {
    this.key = key;
    const answer = await get("map/stroke", { key }).catch((error) => error);
    if (this.key !== key) return;
    this.#stroke = answer instanceof Error ? null : answer;
    const problem = answer.status === 404 ? "Retracted: later data disproved this stroke." : answer.message;
    const body = this.#stroke ? this.#describe(answer) : [element("p", { class: "caution" }, sentence(problem))];
    const zoom = this.#stroke && button("Zoom", () => this.#zoomTo());
    const close = button("Close", () => this.close());
    fill(this.#card, element("div", { class: "title" }, element("b", {}, "Stroke"), zoom, close), ...body);
    this.#card.hidden = false;
    this.#drawOnMap();
  }

  #describe(stroke) {
    const axes = `${length(stroke.semi_major_m)} × ${length(stroke.semi_minor_m)}`;
    const main = facts([
      ["Date", stroke.time.slice(0, 10)],
      ["Time, UTC", exactTime(stroke.time)],
      ["Position", position(stroke.lat, stroke.lon)],
      ["50% ellipse", `± ${axes}, at ${number(stroke.azimuth_deg)}°`],
      ["Fit", `${stroke.stations} stations, χ² ${number(stroke.chi2, 1)}`],
      ["Id", stroke.revision ? `${stroke.id}, revision ${stroke.revision}` : stroke.id],
    ]);
    if (!stroke.ambiguous) return [main, pickTable(stroke.picks)];
    const caution = element("b", { class: "caution" }, "Second solution");
    const title = element("div", { class: "title" }, caution, button("Show both", () => this.#showBoth()));
    const second = facts([
      ["Time, UTC", exactTime(stroke.alt_time)],
      ["Position", position(stroke.alt_lat, stroke.alt_lon)],
    ]);
    return [main, title, second, pickTable(stroke.picks)];
  }

  #centre() {
    return { lat: this.#stroke.lat, lon: lonNear(this.#stroke.lon, this.map.getCenter().lng) };
  }

  #outline() {
    const [{ lat, lon }, stroke] = [this.#centre(), this.#stroke];
    const axesM = [stroke.semi_major_m, stroke.semi_minor_m].map((m) => Math.min(m, LONGEST_DRAWN_M));
    return ellipse(lat, lon, ...axesM, stroke.azimuth_deg);
  }

  #pathToSecond() {
    return greatCircle(this.#centre(), { lat: this.#stroke.alt_lat, lon: this.#stroke.alt_lon });
  }

  #zoomTo() {
    this.map.fitBounds(L.latLngBounds(this.#outline()).pad(1.5));
  }

  #showBoth() {
    this.map.fitBounds(L.latLngBounds(this.#pathToSecond()).pad(0.6));
  }

  #drawOnMap() {
    this.#layer.clearLayers();
    if (!this.#stroke) return;
    const add = (shape, points, style) =>
      shape(points, { color: CHOSEN, weight: 1.5, interactive: false, ...style }).addTo(this.#layer);
    const used = new Set(this.#stroke.picks.map((pick) => pick.station));
    for (const { lat, lon } of this.pins.stations.filter(({ station }) => used.has(station))) {
      add(L.polyline, greatCircle(this.#centre(), { lat, lon }), { weight: 1, opacity: 0.45, className: "path" });
    }
    add(L.polygon, this.#outline(), { fillOpacity: 0.15, smoothFactor: 0, className: "ellipse" });
    add(L.circleMarker, this.#centre(), { radius: 8, fill: false });
    if (!this.#stroke.ambiguous) return;
    add(L.polyline, this.#pathToSecond(), { color: SECOND, dashArray: "3 6" });
    add(L.circleMarker, this.#pathToSecond().at(-1), { color: SECOND, radius: 8, fill: false, className: "second" });
  }
}
