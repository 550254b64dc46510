// Central's word on itself, its stations and the places, asked for again and again.

import { get, nowMs, setClock } from "./server.js";
import { MINUTE_MS, parseTime } from "./times.js";

const NOTHING_HEARD = { answered: false, problem: null, clock_fault: null, stations_up: 0, seconds_to_locate: 0 };
/** @type {Network} */ export const NOTHING_KNOWN = { ...NOTHING_HEARD, source: "live", public: false, stations: [], places: [] };

/** @type {(place: Place) => Place} */
function withoutCentral(place) {
  const blind = { all_clear_at: null, reason: "central does not answer", detection: null, chance: null, arrival: null, approaching: false };
  const warned = place.state === "warning" && nowMs() - parseTime(place.last_stroke) < place.all_clear_minutes * MINUTE_MS;
  return warned ? { ...place, ...blind } : { ...place, ...blind, state: "unknown" };
}

/** @type {(station: Station) => Station} */
const unjudged = (station) => ({ ...station, state: "unknown", advice: [], faults: [] });

/** A replayed file is old by design, and its stations are not at fault when it runs out. */
function asReplayed(/** @type {NetworkAnswer} */ network) {
  return { ...network, clock_fault: null, stations: network.stations_up ? network.stations : network.stations.map(unjudged) };
}

/** The network's state now. If central does not answer, the `last` state with all that may have changed unknown. */
export async function readNetwork(/** @type {Network} */ last) {
  try {
    const network = await get("map/network");
    setClock(network.time);
    return { ...(network.source === "replay" ? asReplayed(network) : network), answered: true };
  } catch (error) {
    const [stations, places] = [last.stations.map(unjudged), last.places.map(withoutCentral)];
    return { ...last, ...NOTHING_HEARD, problem: /** @type {Error} */ (error).message, stations, places };
  }
}
