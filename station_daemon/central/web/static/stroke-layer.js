// Strokes as dots that fade with age. They are stamped into pixels: 50,000 canvas shapes would take many frames.

import { colour, fade, oldestAgeMs } from "./ages.js";
import { CanvasLayer, pixelX, pixelY } from "./canvas-layer.js";
import { SYMBOLS, trace } from "./symbols.js";

const SHADES = 32;
const SOLID = 200; // alpha from which a pixel covers an older dot's

/** A dot's pixels: their offsets in an image `width` wide, and their values (ABGR, as little-endian RGBA).
 * @param {number} shade @param {StrokeSymbol} symbol @param {number} size @param {number} ratio @param {number} width */
function stamp(shade, symbol, size, ratio, width) {
  const faded = shade / (SHADES - 1);
  const [red, green, blue] = colour(faded);
  const [offsets, values] = /** @type {number[][]} */ ([[], []]);
  const reach = trace(symbol, Math.max(size * (1 - 0.4 * faded), 1) * ratio, ratio, (x, y, cover) => {
    offsets.push(y * width + x);
    values.push((Math.round(cover * 255) << 24) | (blue << 16) | (green << 8) | red);
  });
  return { reach, offsets: Int32Array.from(offsets), values: Int32Array.from(values) };
}

export class StrokeLayer extends CanvasLayer {
  /** @type {Scene} */ #scene = { strokes: [], momentMs: 0, spanMs: 1 };
  /** @type {ImageData | null} */ #image = null;
  /** @type {{ key: string, list: ReturnType<typeof stamp>[] }} */ #stamps = { key: "", list: [] };

  constructor(/** @type {L.Map} */ map) {
    super(map, "strokes", 350, 0.15);
  }

  /** `strokes` are those of the view that are to be shown, in time order so that the newest are drawn on top. */
  show(/** @type {View} */ view, /** @type {Stroke[]} */ strokes, /** @type {FilterParameters} */ filter) {
    const [last, { list }, { momentMs }, spanMs] = [this.#scene, view.strokes, view, oldestAgeMs(view)];
    const hardlyFaded = Math.abs(momentMs - last.momentMs) < spanMs / SHADES ** 2;
    if (list === last.list && filter === last.filter && strokes.length === last.strokes.length && hardlyFaded) return;
    this.#scene = { list, filter, strokes, momentMs, spanMs };
    this.isEmpty = !strokes.length;
    this.redraw();
  }

  /** The stroke nearest to a point of the map's container, if any is within `reachPx`. */
  strokeAt(/** @type {L.Point} */ containerPoint, /** @type {number} */ reachPx) {
    const frame = this.frame();
    const point = this.map.containerPointToLayerPoint(containerPoint).subtract(frame.corner);
    /** @type {[Stroke | null, number]} */ let [nearest, least] = [null, reachPx ** 2];
    for (const stroke of this.#scene.strokes) {
      const squared = (pixelX(stroke.x, frame) - point.x) ** 2 + (pixelY(stroke.y, frame) - point.y) ** 2;
      if (squared <= least) [nearest, least] = [stroke, squared];
    }
    return nearest;
  }

  #stampsFor(/** @type {Frame} */ frame, /** @type {number} */ width) {
    const crowding = this.#scene.strokes.length > 10_000 ? 0.7 : 1;
    const size = crowding * Math.min(4.5, Math.max(2, 0.42 * frame.zoom));
    const key = `${size} ${frame.ratio} ${width}`;
    if (key !== this.#stamps.key) {
      const list = SYMBOLS.flatMap((symbol) => Array.from({ length: SHADES }, (_, shade) => stamp(shade, symbol, size, frame.ratio, width)));
      this.#stamps = { key, list };
    }
    return this.#stamps.list;
  }

  draw(/** @type {Context} */ context, /** @type {Frame} */ frame) {
    const { width, height } = this.canvas;
    if (this.#image?.width !== width || this.#image.height !== height) this.#image = new ImageData(width, height);
    const pixels = new Int32Array(this.#image.data.buffer).fill(0);
    const stamps = this.#stampsFor(frame, width);
    const { strokes, momentMs, spanMs } = this.#scene;
    for (const stroke of strokes) {
      const x = Math.floor(pixelX(stroke.x, frame) * frame.ratio);
      const y = Math.floor(pixelY(stroke.y, frame) * frame.ratio);
      const shade = Math.floor(fade(momentMs - stroke.timeMs, spanMs) * (SHADES - 1));
      const { reach, offsets, values } = stamps[SHADES * stroke.symbol + shade];
      if (x < reach || y < reach || x >= width - reach || y >= height - reach) continue;
      for (let index = 0, centre = y * width + x; index < offsets.length; index++) {
        const at = centre + offsets[index];
        const alpha = values[index] >>> 24;
        if (alpha >= SOLID || alpha >= pixels[at] >>> 24) pixels[at] = values[index];
      }
    }
    context.putImageData(this.#image, 0, 0);
  }
}
