// Central's word on itself, its stations and the places, asked for again and again.

import { get, nowMs, setClock } from "./server.js";
import { MINUTE_MS, parseTime } from "./words.js";

export const NOTHING_KNOWN = { problem: null, stations_up: 0, stations: [], places: [] };

function withoutCentral(place) {
  const warned = place.state === "warning" && nowMs() - parseTime(place.last_stroke) < place.all_clear_minutes * MINUTE_MS;
  return { ...place, state: warned ? "warning" : "unknown", all_clear_at: null };
}

/** The network's state now. If central does not answer, the `last` state with all that may have changed unknown. */
export async function readNetwork(last) {
  try {
    const network = await get("map/network");
    setClock(network.time);
    return network;
  } catch (error) {
    const stations = last.stations.map((station) => ({ ...station, state: "unknown", advice: [] }));
    return { ...NOTHING_KNOWN, problem: error.message, stations, places: last.places.map(withoutCentral) };
  }
}
