// The chosen stroke: a card of its facts, and on the map its ellipse, its stations and its second solution.

import { button, byId, caution, element, facts, fill, small } from "./dom.js";
import { ellipse, greatCircle, lonNear } from "./geo.js";
import { Drawing } from "./map.js";
import { get } from "./server.js";
import { date, exactTime, parseTime, zoneName } from "./times.js";
import { isKnown, length, number, percent, position, sentence, signed } from "./words.js";

const [CHOSEN, SECOND] = ["#7cc4ff", "#f5bd4f"].map((color) => ({ color, weight: 1.5, interactive: false }));
const LONGEST_DRAWN_M = 5e6; // a longer semi-axis would wrap round the poles

const TYPES = { ground: "Cloud to ground", cloud: "In cloud" };
export const ASSUMED_SCALE = "The scale of currents is assumed, from the usual median of strokes to ground: no station's gain is known.";
const DOUBTFUL = "This may have been lightning, or stations that triggered together by chance. It is not in the archive.";
const RETRACTED = "Retracted: later data disproved this stroke.";

const timeFact = (/** @type {Time} */ text) => [`Time, ${zoneName(parseTime(text))}`, exactTime(text)];
/** @param {"th" | "td"} tag @param {Child[]} cells */
const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));

function pickTable(/** @type {StationPick[]} */ picks) {
  if (!picks.length) return null;
  const cells = (/** @type {StationPick} */ { station, phase, residual_ns: residual, sigma_ns: sigma }) => [
    station,
    phase,
    isKnown(residual) && `${signed(residual)} ns`,
    isKnown(sigma) && `± ${number(sigma)} ns`,
  ];
  const head = element("thead", {}, row("th", ["Station", "Wave", "Residual", "Expected"]));
  return element("table", {}, head, element("tbody", {}, ...picks.map((pick) => row("td", cells(pick)))));
}

function ellipseWords(/** @type {WholeStroke} */ { semi_major_m: major, semi_minor_m: minor, azimuth_deg: azimuth }) {
  if (!isKnown(major) || !isKnown(minor)) return "not known";
  return major === minor ? `± ${length(major)}` : `± ${length(major)} × ${length(minor)}, at ${number(azimuth ?? 0)}°`;
}

export class Details extends Drawing {
  /** @type {number | null} */ key = null;
  /** @type {WholeStroke | null} */ #stroke = null;
  #card = byId("details");

  constructor(/** @type {L.Map} */ map, /** @type {Pins} */ pins) {
    super(map);
    this.pins = pins;
    map.on("moveend", () => this.#drawOnMap());
    addEventListener("keydown", (event) => event.key === "Escape" && this.close());
  }

  close() {
    [this.key, this.#stroke, this.#card.hidden] = [null, null, true];
    this.#drawOnMap();
  }

  async open(/** @type {number} */ key) {
    this.key = key;
    const answer = await get("map/stroke", { key }).catch((/** @type {Refusal} */ error) => error);
    if (this.key !== key) return;
    this.#stroke = answer instanceof Error ? null : answer;
    const body = answer instanceof Error ? [caution(answer.status === 404 ? RETRACTED : sentence(answer.message))] : this.#describe(answer);
    this.#present("Stroke", body);
  }

  openDoubtful(/** @type {DoubtfulStroke} */ { time, lat, lon, semi_major_m: errorM }) {
    [this.key, this.#stroke] = [null, null];
    const known = facts([timeFact(time), ["Position", position(lat, lon, 2)], ["Error", isKnown(errorM) && `± ${length(errorM)}`]]);
    this.#present("Doubtful stroke", [caution(DOUBTFUL), known]);
  }

  #present(/** @type {string} */ title, /** @type {Child[]} */ body) {
    const stroke = this.#stroke;
    const zoom = stroke && isKnown(stroke.semi_major_m) && button("Zoom", () => this.#zoomTo(this.#outline(stroke), 1.5));
    const close = button("Close", () => this.close());
    fill(this.#card, element("div", { class: "title" }, element("b", {}, title), zoom, close), ...body);
    this.#card.hidden = false;
    this.#drawOnMap();
  }

  #describe(/** @type {WholeStroke} */ stroke) {
    const main = facts([
      ["Date", date(parseTime(stroke.time))],
      timeFact(stroke.time),
      ["Position", position(stroke.lat, stroke.lon)],
      ["Peak current", isKnown(stroke.peak_current_ka) ? `${signed(stroke.peak_current_ka, 1)} kA` : "not known"],
      ["Type", stroke.type ? TYPES[stroke.type] : "not known"],
      ["Probability", isKnown(stroke.probability) ? `${percent(stroke.probability)} that it is real` : "not known"],
      ["50% ellipse", ellipseWords(stroke)],
      ["Fit", `${stroke.stations} stations${isKnown(stroke.chi2) ? `, χ² ${number(stroke.chi2, 1)}` : ""}`],
      ["Id", stroke.revision ? `${stroke.id}, revision ${stroke.revision}` : stroke.id],
    ]);
    const scale = isKnown(stroke.peak_current_ka) && stroke.current_assumed && small(ASSUMED_SCALE);
    return [main, scale, ...this.#describeSecond(stroke), pickTable(stroke.picks)];
  }

  #describeSecond(/** @type {WholeStroke} */ stroke) {
    if (stroke.alt_lat === null) return [stroke.ambiguous && caution("A second place fits too.")];
    const both = button("Show both", () => this.#zoomTo(this.#pathToSecond(stroke), 0.6));
    const title = element("div", { class: "title" }, element("b", { class: "caution" }, "Second solution"), both);
    return [title, facts([timeFact(stroke.alt_time), ["Position", position(stroke.alt_lat, stroke.alt_lon)]])];
  }

  #centre(/** @type {Point} */ { lat, lon }) {
    return { lat, lon: lonNear(lon, this.map.getCenter().lng) };
  }

  #outline(/** @type {WholeStroke} */ stroke) {
    const [majorM, minorM] = [stroke.semi_major_m, stroke.semi_minor_m].map((m) => Math.min(m ?? 0, LONGEST_DRAWN_M));
    return ellipse(this.#centre(stroke), majorM, minorM, stroke.azimuth_deg ?? 0);
  }

  #pathToSecond(/** @type {Point & SecondSolution} */ stroke) {
    return greatCircle(this.#centre(stroke), { lat: stroke.alt_lat, lon: stroke.alt_lon });
  }

  #zoomTo(/** @type {LatLon[]} */ points, /** @type {number} */ margin) {
    this.map.fitBounds(L.latLngBounds(points).pad(margin));
  }

  #drawOnMap() {
    const [layer, stroke] = [this.layer, this.#stroke];
    layer.clearLayers();
    if (!stroke) return;
    const [centre, used] = [this.#centre(stroke), new Set(stroke.picks.map((pick) => pick.station))];
    for (const station of this.pins.stations.filter(({ station }) => used.has(station))) {
      L.polyline(greatCircle(centre, station), { ...CHOSEN, weight: 1, opacity: 0.45, className: "path" }).addTo(layer);
    }
    L.polygon(this.#outline(stroke), { ...CHOSEN, fillOpacity: 0.15, smoothFactor: 0, className: "ellipse" }).addTo(layer);
    L.circleMarker([centre.lat, centre.lon], { ...CHOSEN, radius: 8, fill: false }).addTo(layer);
    if (stroke.alt_lat === null) return;
    const path = this.#pathToSecond(stroke);
    L.polyline(path, { ...SECOND, dashArray: "3 6" }).addTo(layer);
    L.circleMarker(path[path.length - 1], { ...SECOND, radius: 8, fill: false, className: "second" }).addTo(layer);
  }
}
