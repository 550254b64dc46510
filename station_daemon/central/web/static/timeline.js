// Chooses between the live view and a replay, and keeps the choice in the page's address.

import { isRange, parseUtc, readAddress, writeAddress } from "./address.js";
import { Chart } from "./chart.js";
import { byId, element, fill } from "./dom.js";
import { Live } from "./live.js";
import { Replay } from "./replay.js";
import { getPatiently, nowMs } from "./server.js";
import { MINUTE_MS, duration, isoTime, number } from "./words.js";

const WINDOW_MINUTES = [20, 60, 240, 1440];
const SPEEDS = [1, 10, 60, 600, 3600, 86_400];
const COUNTS_EVERY_MS = 3000;

const minuteText = (ms) => isoTime(ms).slice(0, 16);

export class Timeline {
  /** A Live or a Replay. */
  view = null;
  #chart = new Chart((timeMs) => (this.view.isLive ? this.#replayWindow(timeMs) : this.view.seek(timeMs)));
  #counting = null;
  #liveMinutes = readAddress().minutes;

  constructor(onChange) {
    this.onChange = onChange;
    for (const minutes of WINDOW_MINUTES) {
      const button = element("button", { type: "button", value: minutes }, duration(minutes * MINUTE_MS));
      byId("windows").append(Object.assign(button, { onclick: () => this.#goLive(minutes) }));
    }
    fill(byId("speed"), ...SPEEDS.map((speed) => element("option", { value: speed }, `${number(speed)}×`)));
    byId("replay").onclick = () => (this.view.isLive ? this.#replayWindow() : this.#goLive(this.#liveMinutes));
    byId("play").onclick = () => this.view.toggle();
    byId("speed").onchange = (event) => (this.view.speed = Number(event.target.value));
    byId("seek").oninput = (event) => this.view.seek(this.view.range[0] + event.target.value * this.view.spanMs);
    byId("range").oninput = () => byId("to").setCustomValidity(isRange(this.#typedRange()) ? "" : "Must be after From.");
    byId("range").onsubmit = (event) => {
      event.preventDefault();
      this.#replay(this.#typedRange());
    };
    setInterval(() => this.view.isLive && this.#loadCounts(), COUNTS_EVERY_MS);
    const { range, minutes } = readAddress();
    if (range) this.#replay(range);
    else this.#goLive(minutes);
  }

  draw() {
    const { view } = this;
    this.#chart.draw(view);
    if (view.isLive) return;
    fill(byId("play"), view.playing ? "Pause" : "Play");
    byId("seek").value = (view.wantedMs - view.range[0]) / view.spanMs;
  }

  #typedRange() {
    return [byId("from").value, byId("to").value].map(parseUtc);
  }

  #goLive(minutes) {
    this.#liveMinutes = minutes;
    writeAddress({ minutes });
    this.#show(new Live(minutes * MINUTE_MS, this.onChange));
  }

  #replayWindow(momentMs) {
    const endMs = Math.ceil(nowMs() / MINUTE_MS) * MINUTE_MS;
    this.#replay([endMs - this.view.spanMs, endMs], momentMs);
  }

  #replay(range, momentMs = range[1]) {
    const replay = new Replay(range, Math.round(momentMs), this.onChange);
    byId("speed").value = replay.speed = SPEEDS.find((speed) => replay.spanMs / speed <= 2 * MINUTE_MS) ?? SPEEDS.at(-1);
    [byId("from").value, byId("to").value] = range.map(minuteText);
    byId("to").setCustomValidity("");
    writeAddress({ range });
    this.#show(replay);
  }

  #show(view) {
    const first = !this.view;
    this.view?.stop();
    this.view = view;
    byId("range").hidden = byId("seek").hidden = view.isLive;
    byId("windows").hidden = !view.isLive;
    fill(byId("replay"), view.isLive ? "Replay" : "Back to live");
    for (const button of byId("windows").children) {
      button.setAttribute("aria-pressed", view.isLive && button.value * MINUTE_MS === view.spanMs);
    }
    this.#chart.setCounts(null);
    this.#loadCounts();
    if (!first) this.onChange([], []);
  }

  async #loadCounts() {
    const { view } = this;
    if (this.#counting === view) return;
    this.#counting = view;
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
