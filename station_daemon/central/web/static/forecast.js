// The chance of lightning at a point, from what central publishes for the whole map, so that the point need not be sent.
// It is `outlook` of station_daemon/nowcast/chance.py, and tests/central/web/vectors.json holds the two together.

import { offsetKm } from "./geo.js";
import { MINUTE_MS, parseTime } from "./times.js";

/** The `chance` of a stroke within `radiusKm` and, if that is worth timing, the minute by which half of it has accrued.
 * @type {(forecast: Forecast, place: Point, radiusKm: number) => Outlook} */
export function outlook({ time, model, leads_min: leads, sources }, place, radiusKm) {
  const activity = leads.map(() => 0);
  for (const [lat, lon, weight, eastKmH, northKmH] of sources) {
    const [eastKm, northKm, upKm] = offsetKm({ lat, lon }, place);
    if (Math.hypot(eastKm, northKm, upKm) >= radiusKm + model.reach_km) continue;
    leads.forEach((minutes, index) => {
      const awayKm = Math.hypot(eastKm - (eastKmH * minutes) / 60, northKm - (northKmH * minutes) / 60, upKm);
      activity[index] += weight * (1 + (Math.max(0, awayKm - radiusKm) / model.spread_km) ** 2) ** -model.falloff;
    });
  }
  const total = activity.reduce((sum, each) => sum + each);
  const hazard = model.scale * (radiusKm / model.fitted_radius_km) ** model.radius_power * (total / leads.length) ** model.power;
  const chance = -Math.expm1(-hazard);
  if (!(chance >= model.timed_from)) return { chance, arrivalMs: null };
  let accrued = 0;
  const chanceBy = [0, ...activity.map((each) => -Math.expm1((-hazard * (accrued += each)) / total))];
  const step = chanceBy.findIndex((each) => each >= chance / 2);
  const steps = step - 1 + (chance / 2 - chanceBy[step - 1]) / (chanceBy[step] - chanceBy[step - 1]);
  return { chance, arrivalMs: MINUTE_MS * Math.ceil(parseTime(time) / MINUTE_MS + (steps * model.ahead_min) / leads.length) };
}
