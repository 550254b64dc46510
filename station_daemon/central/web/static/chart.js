// Strokes per minute, in the colours that those strokes have on the map.

import { colour, fade, oldestAgeMs } from "./ages.js";
import { byId, contextOf, fill } from "./dom.js";
import { nowMs } from "./server.js";
import { MINUTE_MS, date, hourMinute, offsetMs, parseTime } from "./times.js";
import { number } from "./words.js";

const TICK_MINUTES = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440];
const [TEXT, LINE, AHEAD, MOMENT] = ["#94a2b5", "#263141", "#334155", "#7cc4ff"];

/** Up to one significant digit. */
function roundUp(/** @type {number} */ value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * Math.ceil(value / power);
}

function barsOf(/** @type {Counts} */ { start, bar_minutes: barMinutes, strokes }) {
  return strokes.map((count, index) => {
    const startMs = parseTime(start) + index * barMinutes * MINUTE_MS;
    const minutes = Math.min(barMinutes, Math.max(1, (nowMs() - startMs) / MINUTE_MS)); // it may be under way
    return { startMs, endMs: startMs + barMinutes * MINUTE_MS, rate: count / minutes };
  });
}

export class Chart {
  #canvas = byId("chart");
  /** @type {ReturnType<typeof barsOf>} */ #bars = [];
  /** @type {View | null} */ #view = null;
  /** @type {number | null} */ #pointedMs = null;

  constructor(/** @type {(timeMs: number) => void} */ onPick) {
    this.#canvas.onclick = (event) => this.#view && onPick(this.#timeAt(event, this.#view));
    this.#canvas.onpointermove = (event) => this.#view && this.#read(this.#view, this.#timeAt(event, this.#view));
    this.#canvas.onpointerleave = () => this.#view && this.#read(this.#view, null);
  }

  setCounts(/** @type {Counts | null} */ counts) {
    this.#bars = counts ? barsOf(counts) : [];
  }

  #timeAt(/** @type {MouseEvent} */ event, /** @type {View} */ view) {
    return view.range[0] + (event.offsetX / this.#canvas.clientWidth) * view.spanMs;
  }

  /** Says the rate under the pointer; or else of the moment shown or, live, of the last whole minute. */
  #read(/** @type {View} */ view, pointedMs = this.#pointedMs) {
    this.#pointedMs = pointedMs;
    const timeMs = pointedMs ?? view.momentMs - (view.isLive ? MINUTE_MS : 1);
    const bar = this.#bars.find(({ startMs, endMs }) => startMs <= timeMs && timeMs < endMs);
    const until = bar && bar.endMs - bar.startMs > MINUTE_MS ? `–${hourMinute(bar.endMs)}` : "";
    fill(byId("reading"), bar && `${number(bar.rate, bar.rate < 10 ? 1 : 0)} at ${hourMinute(bar.startMs)}${until}`);
  }

  draw(/** @type {View} */ view) {
    this.#view = view;
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    Object.assign(this.#canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const context = contextOf(this.#canvas);
    const textPx = height / 7;
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = `${textPx}px system-ui, sans-serif`;
    /** @type {Plot} */ const plot = { view, width, textPx, floor: height - 1.5 * textPx, x: (ms) => ((ms - view.range[0]) / view.spanMs) * width };
    this.#drawTicks(context, plot);
    this.#drawBars(context, plot);
    context.fillStyle = MOMENT;
    if (!view.isLive) context.fillRect(Math.min(width - 2, plot.x(view.momentMs)), 0, 2, plot.floor);
    this.#read(view);
  }

  #drawTicks(/** @type {Context} */ context, /** @type {Plot} */ { view, width, textPx, floor, x }) {
    const [startMs, endMs] = view.range;
    const leastMinutes = ((endMs - startMs) / MINUTE_MS) * ((8 * textPx) / width);
    const stepMs = MINUTE_MS * (TICK_MINUTES.find((step) => step >= leastMinutes) ?? 1440 * roundUp(leastMinutes / 1440));
    for (let shownMs = Math.ceil((startMs + offsetMs(startMs)) / stepMs) * stepMs; shownMs < endMs + offsetMs(endMs); shownMs += stepMs) {
      const ms = shownMs - offsetMs(shownMs - offsetMs(shownMs)); // the offset changes with summer time
      const label = hourMinute(ms) === "00:00" ? date(ms) : hourMinute(ms);
      context.fillStyle = LINE;
      context.fillRect(Math.round(x(ms)), floor, 1, 1.2 * textPx);
      context.fillStyle = TEXT;
      if (x(ms) + 4 + context.measureText(label).width < width) context.fillText(label, x(ms) + 4, floor + 1.2 * textPx);
    }
  }

  #drawBars(/** @type {Context} */ context, /** @type {Plot} */ { view, width, textPx, floor, x }) {
    const [{ momentMs }, spanMs] = [view, oldestAgeMs(view)];
    const top = roundUp(Math.max(1, ...this.#bars.map((bar) => bar.rate)));
    const ceiling = 1.2 * textPx;
    context.fillStyle = LINE;
    for (const y of [ceiling, floor]) context.fillRect(0, Math.round(y), width, 1);
    for (const { startMs, endMs, rate } of this.#bars.filter((bar) => bar.rate)) {
      const [tall, wide] = [Math.max(1.5, ((floor - ceiling) * rate) / top), x(endMs) - x(startMs)];
      const ageMs = momentMs - (startMs + endMs) / 2;
      context.fillStyle = startMs > momentMs ? AHEAD : `rgb(${colour(fade(ageMs, spanMs))})`;
      context.fillRect(x(startMs), floor - tall, wide > 4 ? wide - 1.5 : wide, tall);
    }
    context.fillStyle = TEXT;
    context.fillText(number(top), 0, 0.9 * textPx);
  }
}
