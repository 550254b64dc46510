// The strokes that the page holds, in time order. A `key` is central's number for a stroke's id.

import { mercatorX, mercatorY } from "./geo.js";
import { SYMBOLS } from "./symbols.js";
import { parseTime } from "./times.js";

function unpack(/** @type {Dots} */ dots) {
  const originMs = parseTime(dots.origin);
  return dots.key.map((key, index) => {
    const stroke = {
      key,
      timeMs: originMs + dots.offset_ms[index],
      lat: dots.lat[index],
      lon: dots.lon[index],
      x: mercatorX(dots.lon[index]),
      y: mercatorY(dots.lat[index]),
      ambiguous: dots.ambiguous[index],
      currentKa: dots.current_ka[index] ?? NaN,
      scaleAssumed: dots.current_assumed[index],
      type: dots.types[dots.type[index]],
      symbol: 0,
    };
    while (!SYMBOLS[stroke.symbol].fits(stroke)) stroke.symbol++;
    return stroke;
  });
}

export class Strokes {
  /** Never changed in place, so that a different list means a different picture. @type {Stroke[]} */
  list = [];
  /** Strokes up to this time were left out for lack of room. */
  missingUntilMs = -Infinity;
  /** If the view came empty: the time of the newest stroke in the archive. @type {number | null} */
  newestStoredMs = null;
  #limit = 0;

  /** From the server's view of a range, or empty. @param {StrokesOfRange} [view] */
  constructor(view) {
    if (view) [this.list, this.#limit] = [unpack(view.dots), view.limit];
    if (view?.newest) this.newestStoredMs = parseTime(view.newest);
    if (view?.partial) this.missingUntilMs = this.list[0].timeMs;
  }

  /** Takes in new and revised strokes, and drops the retracted and those up to `expiredMs`. Returns the new ones. */
  apply(/** @type {Dots} */ dots, /** @type {number[]} */ retracted, /** @type {number} */ expiredMs) {
    const given = unpack(dots);
    const unseen = new Set([...retracted, ...dots.key]);
    if (!unseen.size) return [];
    const kept = this.list.filter((stroke) => !unseen.delete(stroke.key) && stroke.timeMs > expiredMs);
    const all = kept.concat(given).sort((a, b) => a.timeMs - b.timeMs);
    const excess = all.length - this.#limit;
    if (excess > 0) this.missingUntilMs = Math.max(this.missingUntilMs, all[excess - 1].timeMs);
    this.list = all.slice(-this.#limit);
    return given.filter((stroke) => unseen.has(stroke.key));
  }

  indexAfter(/** @type {number} */ timeMs) {
    let [low, high] = [0, this.list.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.list[middle].timeMs > timeMs) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}

/** What the live view and a replay share: strokes that they keep loading until they are `stopped`. */
export class Loading {
  strokes = new Strokes();
  loaded = false;
  stopped = false;
  /** @type {string | null} */ problem = null;
}
