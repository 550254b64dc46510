// Lone coincidences that may have been lightning. They are in no archive, so they show only in the live view.

import { element } from "./dom.js";
import { distanceKm } from "./geo.js";
import { Drawing, onMap, pin } from "./map.js";
import { MINUTE_MS, parseTime } from "./times.js";

const MAX_DRAWN = 150;
const [BESIDE_KM, BESIDE_MS] = [20, 2 * MINUTE_MS]; // one cell's width, and a pause that a storm seldom makes

/** Within a storm, a doubtful stroke says nothing new, and its mark would hide the sure ones. */
function isLone(/** @type {DoubtfulStroke} */ event, /** @type {Strokes} */ strokes) {
  const [first, end] = [-BESIDE_MS, BESIDE_MS].map((ms) => strokes.indexAfter(parseTime(event.time) + ms));
  /** @param {Stroke} stroke */
  const isBeside = (stroke) => Math.abs(stroke.lat - event.lat) < BESIDE_KM / 110 && distanceKm(stroke, event) < BESIDE_KM;
  return !strokes.list.slice(first, end).some(isBeside);
}

export class Doubtful extends Drawing {
  /** @type {DoubtfulStroke[] | null} */ #given = null;
  /** @type {DoubtfulStroke[]} */ #lone = [];

  constructor(/** @type {L.Map} */ map, /** @type {(event: DoubtfulStroke) => void} */ onClick) {
    super(map);
    this.onClick = onClick;
  }

  show(/** @type {DoubtfulStroke[]} */ events, /** @type {View} */ view) {
    if (events !== this.#given) [this.#given, this.#lone] = [events, events.filter((event) => isLone(event, view.strokes))];
    const newest = this.#lone.filter((event) => parseTime(event.time) > view.range[0]).slice(-MAX_DRAWN);
    if (!this.clearFor(newest.map((event) => [event.time, onMap(this.map, event)]))) return;
    for (const event of newest) {
      const mark = pin(onMap(this.map, event), element("i", { class: "doubtful", title: "Doubtful stroke" }, "?"));
      mark.on("click", () => this.onClick(event)).setZIndexOffset(-1000).addTo(this.layer);
    }
  }
}
