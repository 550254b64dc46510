// Prints what the map's modules make of each case in vectors.json, for test_vectors.py to judge.

import { readFileSync } from "node:fs";
import { outlook } from "../../../station_daemon/central/web/static/forecast.js";
import { bearingDeg, distanceKm } from "../../../station_daemon/central/web/static/geo.js";

const { time, constants, outlooks, paths } = JSON.parse(readFileSync(new URL("vectors.json", import.meta.url)));
const found = {};
for (const { name, sources, lat, lon, radius_km: radiusKm } of outlooks) {
  found[name] = outlook({ time, ...constants, sources }, { lat, lon }, radiusKm);
}
for (const { name, from, to } of paths) {
  const ends = [from, to].map(([lat, lon]) => ({ lat, lon }));
  found[name] = { km: distanceKm(...ends), bearingDeg: bearingDeg(...ends) };
}
console.log(JSON.stringify(found));
