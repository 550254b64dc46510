// Rings that spread at the speed of sound from strokes near the viewer's place.

import { Drawing, onMap } from "./map.js";

const SOUND_KM_PER_MS = 343e-6; // in air at 20 °C
const AUDIBLE_KM = 25; // thunder is seldom heard from further away
const MAX_RINGS = 2; // more would hide the storm
const FRAME_MS = 100;

/** Of some strokes near the place, those whose thunder is still on its way, the soonest first. */
export function thunderOnItsWay(/** @type {NearStroke[]} */ near, /** @type {number} */ nowMs) {
  /** @type {Map<number, Clap>} */ const flashes = new Map(); // the strokes of one flash make one clap
  for (const { stroke, km } of near) {
    const dueMs = stroke.timeMs + km / SOUND_KM_PER_MS;
    if (km <= AUDIBLE_KM && dueMs > nowMs) flashes.set(Math.round(dueMs / 1000), { stroke, dueMs });
  }
  return [...flashes.values()].sort((a, b) => a.dueMs - b.dueMs);
}

export class Thunder extends Drawing {
  /** @type {Map<number, { stroke: Stroke, ring: L.Circle }>} */ #rings = new Map();
  #timer = 0;

  show(/** @type {Clap[]} */ claps, /** @type {View} */ view) {
    const strokes = new Map(claps.slice(0, MAX_RINGS).map(({ stroke }) => [stroke.key, stroke]));
    for (const [key, { ring }] of this.#rings) {
      if (!strokes.has(key) && this.#rings.delete(key)) this.layer.removeLayer(ring);
    }
    for (const [key, stroke] of strokes) {
      const style = { radius: 0, className: "thunder", weight: 2, dashArray: "2 5", fill: false, interactive: false };
      const ring = this.#rings.get(key)?.ring ?? L.circle([0, 0], style).addTo(this.layer);
      this.#rings.set(key, { stroke, ring: ring.setLatLng(onMap(this.map, stroke)) });
    }
    clearTimeout(this.#timer);
    this.#spread(view);
  }

  #spread(/** @type {View} */ view) {
    for (const { stroke, ring } of this.#rings.values()) {
      const km = Math.max(0, view.momentMs - stroke.timeMs) * SOUND_KM_PER_MS;
      ring.setRadius(1000 * km).setStyle({ opacity: Math.max(0, 0.9 - (0.6 * km) / AUDIBLE_KM) });
    }
    if (this.#rings.size) this.#timer = setTimeout(() => this.#spread(view), FRAME_MS);
  }
}
