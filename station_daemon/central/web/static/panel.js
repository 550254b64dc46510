// The lists of places and stations.

import { arrange, byId, element, facts, fill } from "./dom.js";
import { nowMs } from "./server.js";
import { compass, count, duration, hourMinute, number, parseTime, position, sentence, signed } from "./words.js";

// The most urgent first, as they are listed.
const PLACE_STATES = { warning: "Warning", unknown: "Unknown", all_clear: "All clear" };
const STATION_STATES = { down: "Down", attention: "Needs attention", unknown: "Unknown", up: "Up" };

const small = (text) => element("p", { class: "small" }, text);
const ago = (time) => `${duration(nowMs() - parseTime(time))} ago`;
const known = (value, words) => value !== null && words(value);

function byUrgency(things, states) {
  const order = Object.keys(states);
  return [...things].sort((a, b) => order.indexOf(a.state) - order.indexOf(b.state));
}

function placeLines(place) {
  const within = `within ${number(place.radius_km, 1)} km in ${duration(place.all_clear_minutes * 60_000)}`;
  const clearAt = place.all_clear_at && `${hourMinute(parseTime(place.all_clear_at) + 59_999)} UTC`;
  if (place.state === "all_clear") return [small(`No strokes ${within}`)];
  if (place.state === "unknown") {
    return [small(clearAt ? `Not watched for long enough. All clear by ${clearAt} if quiet.` : "Not being watched.")];
  }
  const nearest = `Nearest ${number(place.nearest_km, 1)} km ${compass(place.bearing_deg)}`;
  return [
    element("p", {}, `${nearest} · last ${ago(place.last_stroke)}`),
    small(`${count(place.strokes, "stroke")} ${place.nearest_km > place.radius_km ? "possibly " : ""}${within}`),
    clearAt && small(`All clear by ${clearAt} if quiet`),
  ];
}

function stationSummary(station) {
  const brief = [
    station.clock && `clock ${station.clock}`,
    known(station.satellites, (satellites) => count(satellites, "satellite")),
    `${number(station.triggers_per_s, 1)} triggers/s`,
  ];
  const heard = station.last_heard ? `last heard ${ago(station.last_heard)}` : "not heard since central started";
  return [
    element(
      "div",
      { class: "title" },
      element("i", { class: "station", "data-state": station.state }),
      element("b", {}, station.station),
      element("span", { class: "state" }, STATION_STATES[station.state]),
    ),
    small(["up", "attention"].includes(station.state) ? brief.filter(Boolean).join(" · ") : heard),
    ...station.advice.filter(Boolean).map((advice) => element("p", { class: "advice" }, sentence(advice))),
  ];
}

function stationFacts(station) {
  const dropped = Object.entries(station.dropped ?? {}).filter(([, total]) => total);
  const delay = known(station.delay_ns, (ns) => `${signed(ns)} ± ${number(station.delay_sigma_ns)} ns`);
  return facts([
    ["Last heard", station.last_heard && ago(station.last_heard)],
    ["Clock", [station.clock, known(station.clock_sigma_ns, (ns) => `± ${number(ns)} ns`)].filter(Boolean).join(" ")],
    ["Satellites", known(station.satellites, number)],
    ["Trigger rate", `${number(station.triggers_per_s, 2)} a second`],
    ["Backlog", known(station.backlog_triggers, (triggers) => count(triggers, "trigger"))],
    ["Learnt delay", delay || "not yet known"],
    ["Dropped", dropped.map(([cause, total]) => `${number(total)} ${cause.replaceAll("_", " ")}`).join(", ")],
    ["Position", known(station.lat, (lat) => position(lat, station.lon))],
    ["Software", [station.version, station.driver].filter(Boolean).join(", ")],
  ]);
}

export class Panel {
  #placeRows = new Map();
  #stationRows = new Map();

  constructor(onPlaceClick) {
    this.onPlaceClick = onPlaceClick;
  }

  show(stations, places) {
    byId("places-section").hidden = !places.length;
    arrange(byId("places"), byUrgency(places, PLACE_STATES).map((place) => this.#placeRow(place)));
    const rows = byUrgency(stations, STATION_STATES).map((station) => this.#stationRow(station));
    arrange(byId("stations"), rows.length ? rows : [small("None heard yet. Point a station at central's broker.")]);
    const up = stations.filter((station) => ["up", "attention"].includes(station.state)).length;
    const unknown = stations.every((station) => station.state === "unknown");
    fill(byId("stations-up"), !unknown && `${up} of ${stations.length} up`);
  }

  reveal(name) {
    const row = this.#stationRows.get(name);
    row.open = true;
    row.scrollIntoView({ block: "nearest", behavior: "smooth" });
  }

  #placeRow(place) {
    if (!this.#placeRows.has(place.id)) this.#placeRows.set(place.id, element("button", { class: "place" }));
    const row = this.#placeRows.get(place.id);
    row.dataset.state = place.state;
    row.onclick = () => this.onPlaceClick(place);
    const pill = element("span", { class: "pill" }, PLACE_STATES[place.state]);
    return fill(row, element("div", { class: "title" }, element("b", {}, place.name), pill), ...placeLines(place));
  }

  #stationRow(station) {
    if (!this.#stationRows.has(station.station)) {
      this.#stationRows.set(station.station, element("details", {}, element("summary", {}), element("div", {})));
    }
    const row = this.#stationRows.get(station.station);
    row.dataset.state = station.state;
    fill(row.firstChild, ...stationSummary(station));
    fill(row.lastChild, stationFacts(station));
    return row;
  }
}
