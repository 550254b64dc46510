// The lists of places and stations.

import { arrange, byId, caution, element, facts, fill, small } from "./dom.js";
import { nowMs } from "./server.js";
import { MINUTE_MS, hourMinute, parseTime } from "./times.js";
import { capital, compass, count, duration, isKnown, number, percent, position, sentence, signed } from "./words.js";

// The most urgent first, as they are listed. Only a place that is all clear is shown as `approaching`.
const PLACE_STATES = { warning: "Warning", approaching: "Approaching", unknown: "Unknown", all_clear: "All clear" };
const STATION_STATES = { down: "Down", attention: "Needs attention", unknown: "Unknown", up: "Up" };
/** @type {Record<string, string>} */ const FAULTS = { mistimed: "out of step", chatter: "too many triggers" };
const POLARITIES = { normal: "normal", inverted: "inverted", turns: "turns with the bearing", contradicted: "not as stated" };

const ago = (/** @type {Time} */ time, momentMs = nowMs()) => `${duration(momentMs - parseTime(time))} ago`;
/** @type {<Value, Words>(value: Value | null, words: (value: Value) => Words) => Words | false} */
const known = (value, words) => isKnown(value) && words(value);
const isUp = (/** @type {Station} */ station) => ["up", "attention"].includes(station.state);
export const shownState = (/** @type {Place} */ place) => (place.approaching && place.state === "all_clear" ? "approaching" : place.state);
const nearest = (/** @type {Warned} */ place) => `${number(place.nearest_km, 1)} km ${compass(place.bearing_deg)}`;

/** @template {{ state: string }} Thing @param {Thing[]} things @param {object} states */
function byUrgency(things, states, stateOf = (/** @type {Thing} */ thing) => thing.state) {
  const order = Object.keys(states);
  return [...things].sort((a, b) => order.indexOf(stateOf(a)) - order.indexOf(stateOf(b)));
}

export const mostUrgent = (/** @type {(Headline | null)[]} */ headlines) => byUrgency(headlines.filter(Boolean), PLACE_STATES)[0];

/** What the page's header should say of the places, or null if all are clear.
 * @type {(places: Place[], onPlaceClick: (place: Place) => void) => Headline | null} */
export function placesHeadline(places, onPlaceClick) {
  const [first] = byUrgency(places, PLACE_STATES, shownState);
  const state = first && shownState(first);
  if (!first || state === "all_clear") return null;
  const others = places.filter((place) => shownState(place) === state).length - 1;
  const names = others ? `${first.name} and ${others} more` : first.name;
  const lightning = first.state === "warning" && !others ? `, lightning ${nearest(first)}` : "";
  const text = { warning: `Warning: ${names}${lightning}`, approaching: `Storm approaching ${names}`, unknown: `No all clear for ${names}` }[state];
  return { state, text, onclick: () => onPlaceClick(first) };
}

/** `arrivalMs` is left out where it is not worth saying.
 * @param {number} chance @param {number | Nothing} arrivalMs @param {number} radiusKm */
export function chanceLine(chance, arrivalMs, radiusKm) {
  const arrival = arrivalMs && element("b", { class: "arrival" }, `Likely to arrive around ${hourMinute(arrivalMs)}`);
  const words = element("span", {}, element("b", {}, capital(percent(chance))), ` chance of a stroke within ${number(radiusKm, 1)} km in the next 30 min`, arrival);
  return element("p", { class: "chance" }, element("progress", { value: chance.toFixed(2), "aria-hidden": true }), words);
}

function placeLines(/** @type {Place} */ place, /** @type {number} */ momentMs) {
  const within = `within ${number(place.radius_km, 1)} km in the last ${duration(place.all_clear_minutes * MINUTE_MS)}`;
  const clearAt = place.all_clear_at && `All clear by ${hourMinute(parseTime(place.all_clear_at) + MINUTE_MS - 1)} if quiet`;
  const rest = [
    place.reason && caution(sentence(place.reason)),
    place.state !== "warning" && known(place.chance, (chance) => chanceLine(chance, known(place.arrival, parseTime), place.radius_km)),
    shownState(place) !== "approaching" && clearAt && small(clearAt),
    known(place.detection, (share) => small(`Expected detection ${percent(share)}`)),
  ];
  if (place.state !== "warning") return [place.state === "all_clear" && small(`No strokes ${within}`), ...rest];
  return [
    element("p", {}, `Nearest ${nearest(place)} · latest ${ago(place.last_stroke, momentMs)}`),
    small(`${count(place.strokes, "stroke")} ${place.nearest_km > place.radius_km ? "possibly " : ""}${within}`),
    ...rest,
  ];
}

function stationSummary(/** @type {Station} */ station, /** @type {boolean} */ isPublic) {
  const brief = [
    station.clock && `clock ${station.clock}`,
    known(station.satellites, (satellites) => count(satellites, "satellite")),
    known(station.triggers_per_s, (rate) => `${number(rate, 1)} triggers/s`),
  ];
  const heard = station.last_heard ? `last heard ${ago(station.last_heard)}` : "not heard since central started";
  const faults = station.faults.map((kind) => FAULTS[kind] ?? kind.replaceAll("_", " ")).join(", ");
  return [
    element(
      "div",
      { class: "title" },
      element("i", { class: "station", "data-state": station.state }),
      element("b", {}, station.station),
      element("span", { class: faults ? "pill" : "state" }, faults || STATION_STATES[station.state]),
    ),
    !isPublic && small(isUp(station) ? brief.filter(Boolean).join(" · ") : heard),
    ...station.advice.filter(Boolean).map((advice) => element("p", { class: "advice" }, sentence(advice))),
  ];
}

function stationFacts(/** @type {Station} */ station, /** @type {boolean} */ isPublic) {
  if (isPublic) return facts([["Position, rounded", station.lat !== null && position(station.lat, station.lon, 1)]]);
  const dropped = Object.entries(station.dropped ?? {}).filter(([, total]) => total);
  const delay = known(station.delay_ns, (ns) => known(station.delay_sigma_ns, (sigmaNs) => `${signed(ns)} ± ${number(sigmaNs)} ns`));
  return facts([
    ["Last heard", station.last_heard && ago(station.last_heard)],
    ["Clock", [station.clock, known(station.clock_sigma_ns, (ns) => `± ${number(ns)} ns`)].filter(Boolean).join(" ")],
    ["Satellites", known(station.satellites, number)],
    ["Trigger rate", known(station.triggers_per_s, (rate) => `${number(rate, 2)} a second`)],
    ["Backlog", known(station.backlog_triggers, (triggers) => count(triggers, "trigger"))],
    ["Learnt delay", delay || "not yet known"],
    ["Learnt gain", known(station.gain, (gain) => number(Math.abs(gain), 2))],
    ["Polarity", station.polarity ? POLARITIES[station.polarity] : known(station.gain, () => "not yet known")],
    ["Loop's bearing", known(station.loop_azimuth_deg, (degrees) => `${number(degrees)}°`)],
    ["Dropped", dropped.map(([cause, total]) => `${number(total)} ${cause.replaceAll("_", " ")}`).join(", ")],
    ["Position", station.lat !== null && position(station.lat, station.lon)],
    ["Software", [station.version, station.driver].filter(Boolean).join(", ")],
  ]);
}

export class Panel {
  /** @type {Map<string, HTMLElement>} */ #placeRows = new Map();
  /** @type {Map<string, HTMLDetailsElement>} */ #stationRows = new Map();

  /** `onChosen(name)` is told which station's row is open, or null. */
  constructor(/** @type {(place: Place) => void} */ onPlaceClick, /** @type {(name: string | null) => void} */ onChosen) {
    this.onPlaceClick = onPlaceClick;
    this.onChosen = onChosen;
  }

  show(/** @type {Network} */ { stations, places, public: isPublic }, /** @type {number} */ momentMs) {
    byId("places-section").hidden = !places.length;
    arrange(byId("places"), byUrgency(places, PLACE_STATES, shownState).map((place) => this.#placeRow(place, momentMs)));
    const rows = byUrgency(stations, STATION_STATES).map((station) => this.#stationRow(station, isPublic));
    arrange(byId("stations"), rows.length ? rows : [small("None heard yet. Point a station at central's broker.")]);
    const unknown = stations.every((station) => station.state === "unknown");
    fill(byId("stations-up"), !unknown && `${stations.filter(isUp).length} of ${stations.length} up`);
  }

  /** Opens this station's row and no other. */
  choose(/** @type {string | null} */ name) {
    for (const [its, row] of this.#stationRows) row.open = its === name;
    if (name !== null) this.#stationRows.get(name)?.scrollIntoView({ block: "nearest", behavior: "smooth" });
    this.onChosen(name);
  }

  #placeRow(/** @type {Place} */ place, /** @type {number} */ momentMs) {
    const row = this.#placeRows.get(place.id) ?? element("button", { class: "place" });
    this.#placeRows.set(place.id, row);
    row.dataset.state = shownState(place);
    row.onclick = () => this.onPlaceClick(place);
    const pill = element("span", { class: "pill" }, PLACE_STATES[shownState(place)]);
    return fill(row, element("div", { class: "title" }, element("b", {}, place.name), pill), ...placeLines(place, momentMs));
  }

  #stationRow(/** @type {Station} */ station, /** @type {boolean} */ isPublic) {
    const name = station.station;
    const row = this.#stationRows.get(name) ?? element("details", {}, element("summary", {}), element("div", {}));
    const [summary, body] = /** @type {HTMLElement[]} */ ([...row.children]);
    this.#stationRows.set(name, row);
    row.dataset.state = station.state;
    summary.onclick = (event) => {
      event.preventDefault();
      this.choose(row.open ? null : name);
    };
    fill(summary, ...stationSummary(station, isPublic));
    fill(body, stationFacts(station, isPublic));
    return row;
  }
}
