// The strokes that the page holds, in time order.

import { mercatorX, mercatorY } from "./geo.js";
import { parseTime } from "./words.js";

export class Strokes {
  list = [];
  /** Strokes up to this time were left out for lack of room. */
  missingUntilMs = -Infinity;
  #byId = new Map();
  #limit;

  /** From the server's view of a range, or empty. */
  constructor(view) {
    this.#limit = view?.limit ?? 0;
    if (view) this.apply(view.dots, []);
    if (view?.partial) this.missingUntilMs = this.list[0].timeMs;
  }

  /** Takes in new and revised strokes, and drops the retracted. Returns the new ones. */
  apply(dots, retracted) {
    const originMs = parseTime(dots.origin);
    const given = dots.id.map((id, index) => ({
      id,
      timeMs: originMs + dots.offset_ms[index],
      x: mercatorX(dots.lon[index]),
      y: mercatorY(dots.lat[index]),
      ambiguous: dots.ambiguous[index],
    }));
    const fresh = given.filter((stroke) => !this.#byId.has(stroke.id));
    const gone = new Set([...retracted, ...dots.id].filter((id) => this.#byId.delete(id)));
    if (gone.size) this.list = this.list.filter((stroke) => !gone.has(stroke.id));
    if (!given.length) return fresh;
    for (const stroke of given) this.#byId.set(stroke.id, stroke);
    this.list = this.list.concat(given).sort((a, b) => a.timeMs - b.timeMs);
    const excess = this.list.length - this.#limit;
    if (excess > 0) this.missingUntilMs = Math.max(this.missingUntilMs, this.#dropFirst(excess).at(-1).timeMs);
    return fresh;
  }

  dropUntil(timeMs) {
    this.#dropFirst(this.indexAfter(timeMs));
  }

  #dropFirst(count) {
    const dropped = this.list.splice(0, count);
    for (const stroke of dropped) this.#byId.delete(stroke.id);
    return dropped;
  }

  indexAfter(timeMs) {
    let [low, high] = [0, this.list.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.list[middle].timeMs > timeMs) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
