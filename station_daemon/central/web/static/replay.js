// A past range, shown up to a moment that can be moved or played.

import { getPatiently, pause } from "./server.js";
import { Loading, Strokes } from "./strokes.js";
import { isoTime } from "./times.js";

const FRAME_MS = 50;
const RELOAD_MS = 400;

export class Replay extends Loading {
  /** @readonly */ isLive = false;
  playing = false;
  speed = 60;
  #loadedToMs = NaN;

  constructor(/** @type {number[]} */ range, /** @type {number} */ momentMs, /** @type {() => void} */ onChange) {
    super();
    this.range = range;
    this.spanMs = range[1] - range[0];
    this.wantedMs = momentMs;
    this.onChange = onChange;
    this.#keepLoaded();
    this.#play();
  }

  /** A range too full to hold is loaded again as the moment moves, and the picture keeps to what is loaded. */
  get momentMs() {
    return this.loaded && !this.#holds(this.wantedMs) ? this.#loadedToMs : this.wantedMs;
  }

  get shown() {
    return this.strokes.list.slice(0, this.strokes.indexAfter(this.momentMs));
  }

  seek(/** @type {number} */ momentMs) {
    this.wantedMs = Math.round(Math.max(this.range[0], Math.min(this.range[1], momentMs)));
    this.onChange();
  }

  toggle() {
    this.playing = !this.playing;
    const fromMs = this.playing && this.wantedMs >= this.range[1] ? this.range[0] : this.wantedMs;
    const firstMs = this.strokes.missingUntilMs === -Infinity ? this.strokes.list[0]?.timeMs : undefined;
    this.seek(this.playing ? Math.max(fromMs, firstMs ?? fromMs) : fromMs); // nobody wants to watch an empty map
  }

  #holds(/** @type {number} */ momentMs) {
    const whole = this.strokes.missingUntilMs === -Infinity;
    return this.loaded && (whole ? momentMs <= this.#loadedToMs : momentMs === this.#loadedToMs);
  }

  async #keepLoaded() {
    while (!this.stopped) {
      if (!this.#holds(this.wantedMs)) await this.#load(this.loaded ? this.wantedMs : this.range[1]);
      await pause(RELOAD_MS);
    }
  }

  async #load(/** @type {number} */ toMs) {
    try {
      const view = await getPatiently("map/view", { from: isoTime(this.range[0]), to: isoTime(toMs) });
      [this.strokes, this.#loadedToMs, this.loaded, this.problem] = [new Strokes(view), toMs, true, null];
    } catch (error) {
      this.problem = /** @type {Error} */ (error).message;
    }
    if (!this.stopped) this.onChange();
  }

  async #play() {
    for (let lastMs = performance.now(); !this.stopped; await pause(FRAME_MS)) {
      const elapsedMs = performance.now() - lastMs;
      lastMs += elapsedMs;
      if (!this.playing) continue;
      const momentMs = this.wantedMs + elapsedMs * this.speed;
      this.playing = momentMs < this.range[1];
      this.seek(momentMs);
    }
  }
}
