// The live view: the last few minutes or hours, kept up to date from central's feed of changes.

import { get, getPatiently, nowMs, pause } from "./server.js";
import { Loading, Strokes } from "./strokes.js";
import { MINUTE_MS } from "./times.js";

const POLL_MS = 500;

export class Live extends Loading {
  /** @readonly */ isLive = true;
  /** @type {number | null} */ #lastChange = null;

  constructor(/** @type {number} */ spanMs, /** @type {() => boolean} */ followsStrokes, /** @type {OnChange} */ onChange) {
    super();
    this.spanMs = spanMs;
    this.followsStrokes = followsStrokes;
    this.#follow(onChange);
  }

  get range() {
    return [this.momentMs - this.spanMs, this.momentMs];
  }

  /** Central's clock or, while it is fed an old file, the time of the newest stroke. */
  get momentMs() {
    return (this.followsStrokes() && this.strokes.list.at(-1)?.timeMs) || nowMs();
  }

  /** The strokes to show. One dated a little ahead of central's clock is shown too. */
  get shown() {
    return this.strokes.list.slice(this.strokes.indexAfter(this.range[0]));
  }

  async #follow(/** @type {OnChange} */ onChange) {
    while (!this.stopped) {
      /** @type {Parameters<OnChange>} */ let changed = [];
      try {
        if (this.#lastChange === null) await this.#load();
        else changed = await this.#update(this.#lastChange);
        this.problem = null;
      } catch (error) {
        this.problem = /** @type {Error} */ (error).message;
      }
      if (!this.stopped) onChange(...changed);
      await pause(POLL_MS);
    }
  }

  async #load() {
    const view = await getPatiently("map/recent", { minutes: this.spanMs / MINUTE_MS });
    [this.strokes, this.#lastChange, this.loaded] = [new Strokes(view), view.last_change, true];
  }

  /** @returns {Promise<Parameters<OnChange>>} */
  async #update(/** @type {number} */ after) {
    const changes = await get("map/changes", { after });
    this.#lastChange = changes.reload ? null : changes.last_change;
    const fresh = this.strokes.apply(changes.dots, changes.retracted, this.range[0]);
    return [fresh, [...changes.dots.key, ...changes.retracted]];
  }
}
