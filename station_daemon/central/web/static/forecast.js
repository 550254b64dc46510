// The chance of lightning at a point, from what central publishes for the whole map, so that the point need not be sent.
// It is `outlook` of station_daemon/nowcast/chance.py, and tests/central/web/vectors.json holds the two together.

import { offsetKm } from "./geo.js";
import { MINUTE_MS, parseTime } from "./times.js";

const clipped = (/** @type {number} */ share) => Math.min(1, Math.max(0, share));

/** The `chance` of a stroke within `radiusKm` and, if that is worth timing, the minute by which half of it has accrued.
 * @type {(forecast: Forecast, place: Point, radiusKm: number) => Outlook} */
export function outlook({ time, model, leads_min: leads, sources }, place, radiusKm) {
  const activity = leads.map(() => 0);
  let inside = 0;
  for (const [lat, lon, fullWeight, eastKmH, northKmH] of sources) {
    const [eastKm, northKm, upKm] = offsetKm({ lat, lon }, place);
    const nowKm = Math.hypot(eastKm, northKm, upKm);
    const weight = fullWeight * clipped((radiusKm + model.reach_km - nowKm) / model.taper_km);
    if (!weight) continue;
    inside += weight * clipped(model.cover_gain * (1 - nowKm / radiusKm));
    leads.forEach((minutes, index) => {
      const awayKm = Math.hypot(eastKm - (eastKmH * minutes) / 60, northKm - (northKmH * minutes) / 60, upKm);
      activity[index] += weight * (1 + (Math.max(0, awayKm - radiusKm) / model.spread_km) ** 2) ** -model.falloff;
    });
  }
  const cover = -Math.expm1(-model.cover_gain * inside);
  const scale = model.scale * (radiusKm / model.fitted_radius_km) ** model.radius_power * Math.exp(model.overhead * cover);
  let accrued = 0;
  const chanceBy = [0, ...activity.map((each) => -Math.expm1(-scale * ((accrued += each) / leads.length) ** model.power))];
  const chance = chanceBy[leads.length];
  if (!(chance >= model.timed_from)) return { chance, arrivalMs: null };
  const step = chanceBy.findIndex((each) => each >= chance / 2);
  const steps = step - 1 + (chance / 2 - chanceBy[step - 1]) / (chanceBy[step] - chanceBy[step - 1]);
  return { chance, arrivalMs: MINUTE_MS * Math.ceil(parseTime(time) / MINUTE_MS + (steps * model.ahead_min) / leads.length) };
}
