// Chooses between the live view and a replay, and keeps the choice in the page's address.

import { isRange, readTime, writeTime } from "./address.js";
import { Chart } from "./chart.js";
import { button, byId, element, fill } from "./dom.js";
import { Live } from "./live.js";
import { Replay } from "./replay.js";
import { getPatiently, nowMs } from "./server.js";
import { MINUTE_MS, fieldText, isoTime, parseField, zoneName } from "./times.js";
import { duration, number } from "./words.js";

const WINDOW_MINUTES = [20, 60, 240, 1440];
const SPEEDS = [1, 10, 60, 600, 3600, 86_400];
const COUNTS_EVERY_MS = 3000;

export class Timeline {
  /** @type {View} */ view;
  #chart = new Chart((timeMs) => (this.view.isLive ? this.#replayWindow(timeMs) : this.view.seek(timeMs)));
  #windows = WINDOW_MINUTES.map((minutes) => button(duration(minutes * MINUTE_MS), () => this.#goLive(minutes)));
  /** @type {View | null} */ #counting = null;
  #countedMs = 0;
  #liveMinutes;

  /** `network()` gives central's latest word. */
  constructor(/** @type {() => Network} */ network, /** @type {OnChange} */ onChange) {
    this.network = network;
    this.onChange = onChange;
    fill(byId("windows"), ...this.#windows);
    fill(byId("speed"), ...SPEEDS.map((speed) => element("option", { value: speed }, `${number(speed)}×`)));
    byId("replay").onclick = () => (this.view.isLive ? this.#replayWindow() : this.#goLive(this.#liveMinutes));
    byId("range").oninput = () => byId("to").setCustomValidity(isRange(this.#typedRange()) ? "" : "Must be after From.");
    byId("range").onsubmit = (event) => {
      event.preventDefault();
      this.#replay(this.#typedRange());
    };
    setInterval(() => this.view.isLive && this.#loadCounts(), COUNTS_EVERY_MS);
    const { range, minutes, mistake } = readTime(nowMs());
    this.#liveMinutes = minutes;
    this.view = range ? this.#replay(range) : this.#goLive(minutes, mistake);
  }

  draw() {
    const { view } = this;
    this.#chart.draw(view);
    if (view.isLive && Math.abs(view.momentMs - this.#countedMs) > MINUTE_MS) this.#loadCounts(); // a fast replay
    if (view.isLive) return;
    fill(byId("play"), view.playing ? "Pause" : "Play");
    byId("seek").valueAsNumber = (view.wantedMs - view.range[0]) / view.spanMs;
  }

  /** Writes the range's fields afresh, as after a change of time zone. */
  showRange() {
    [byId("from").value, byId("to").value] = this.view.range.map(fieldText);
    byId("to").setCustomValidity("");
    fill(byId("from-label"), `From, ${zoneName(this.view.range[0])}`);
  }

  #typedRange() {
    return [byId("from").value, byId("to").value].map(parseField);
  }

  #goLive(/** @type {number} */ minutes, mistake = "") {
    this.#liveMinutes = minutes;
    if (!mistake) writeTime({ minutes }); // a faulty link stays, to be corrected
    return this.#show(new Live(minutes * MINUTE_MS, () => this.network().source === "replay", this.onChange), mistake);
  }

  /** From the live view's first stroke on or, if it has none, the same span up to the archive's newest stroke. */
  #replayWindow(momentMs = 0) {
    const { shown, spanMs, range, strokes } = this.view;
    const newestMs = strokes.list.at(-1)?.timeMs ?? strokes.newestStoredMs;
    const minuteOf = (/** @type {number} */ ms) => Math.floor(ms / MINUTE_MS) * MINUTE_MS;
    const endMs = MINUTE_MS + minuteOf(shown.length || !newestMs ? range[1] : newestMs);
    const firstMs = strokes.missingUntilMs < range[0] && shown[0]?.timeMs;
    const startMs = firstMs ? Math.min(minuteOf(firstMs), endMs - MINUTE_MS) : endMs - spanMs;
    this.#replay([startMs, endMs], shown.length && momentMs ? Math.max(momentMs, firstMs || 0) : endMs);
  }

  #replay(/** @type {number[]} */ range, momentMs = range[1]) {
    const replay = new Replay(range, Math.round(momentMs), this.onChange);
    replay.speed = SPEEDS.find((speed) => replay.spanMs / speed <= 2 * MINUTE_MS) ?? Math.max(...SPEEDS);
    byId("speed").value = String(replay.speed);
    byId("speed").onchange = () => (replay.speed = Number(byId("speed").value));
    byId("play").onclick = () => replay.toggle();
    byId("seek").oninput = () => replay.seek(range[0] + byId("seek").valueAsNumber * replay.spanMs);
    writeTime({ range });
    return this.#show(replay);
  }

  #show(/** @type {View} */ view, mistake = "") {
    if (this.view) {
      this.view.stopped = true;
      scrollTo({ top: 0 }); // on a phone the buttons are below the map
    }
    this.view = view;
    fill(byId("bad-link"), mistake && `This link cannot be read: ${mistake}. The map shows the live view instead.`).hidden = !mistake;
    byId("range").hidden = byId("seek").hidden = view.isLive;
    byId("windows").hidden = !view.isLive;
    fill(byId("replay"), view.isLive ? "Replay" : this.network().source === "live" ? "Back to live" : "Back to latest");
    this.#windows.forEach((each, index) => each.setAttribute("aria-pressed", String(WINDOW_MINUTES[index] * MINUTE_MS === view.spanMs)));
    this.#chart.setCounts(null);
    this.#loadCounts();
    if (!view.isLive) this.showRange();
    this.onChange();
    return view;
  }

  async #loadCounts() {
    const { view } = this;
    if (this.#counting === view) return;
    [this.#counting, this.#countedMs] = [view, view.momentMs];
    const [startMs] = view.range;
    const [from, to] = [startMs, startMs + view.spanMs].map((ms) => isoTime(Math.floor(ms)));
    const counts = await getPatiently("map/counts", { from, to }).catch(() => null);
    if (view !== this.view) return;
    this.#counting = null;
    if (counts) this.#chart.setCounts(counts);
    else if (!view.isLive) setTimeout(() => this.#loadCounts(), COUNTS_EVERY_MS);
    this.draw();
  }
}
