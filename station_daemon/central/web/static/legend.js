// The legend: the colours of age, and a key to each kind of thing that is on the map.

import { RAMP_CSS, colour, oldestAgeMs } from "./ages.js";
import { byId, contextOf, element, fill } from "./dom.js";
import { SYMBOLS, trace } from "./symbols.js";
import { duration } from "./words.js";

const PICTURE_PX = 41;
const key = (/** @type {Node} */ picture, /** @type {string} */ name) => element("span", {}, picture, name);

function picture(/** @type {StrokeSymbol} */ symbol) {
  const canvas = element("canvas", { width: PICTURE_PX, height: PICTURE_PX });
  const [context, middle] = [contextOf(canvas), PICTURE_PX >> 1];
  trace(symbol, 12, 3.5, (x, y, cover) => {
    context.fillStyle = `rgba(${colour(0.2)}, ${cover})`;
    context.fillRect(middle + x, middle + y, 1, 1);
  });
  return canvas;
}

let lastKinds = "";

/** @param {View} view @param {Stroke[]} strokes @param {Record<"doubtful" | "cells" | "unseen" | "thunder", boolean>} drawn */
export function showLegend(view, strokes, { doubtful, cells, unseen, thunder }) {
  const ages = [view.isLive ? "now" : "0", duration(oldestAgeMs(view) / 4), `${duration(oldestAgeMs(view))} old`];
  fill(byId("ages"), ...ages.map((age) => element("span", {}, age)));
  byId("ramp").style.background = RAMP_CSS;

  const used = strokes.reduce((bits, stroke) => bits | (1 << stroke.symbol), 1 << (SYMBOLS.length - 1));
  if (lastKinds === (lastKinds = `${used} ${doubtful} ${cells} ${unseen} ${thunder}`)) return;
  const symbols = SYMBOLS.filter((_, index) => used & (1 << index)).reverse();
  fill(
    byId("keys"),
    ...symbols.map((symbol) => key(picture(symbol), symbol.name)),
    doubtful && key(element("i", { class: "doubtful" }, "?"), "doubtful"),
    key(element("i", { class: "station", "data-state": "up" }), "station"),
    cells && key(element("i", { class: "cell-key" }), "next 30 min"),
    unseen && key(element("i", { class: "unseen-key" }), "not seen"),
    thunder && key(element("i", { class: "thunder-key" }), "thunder"),
  );
}
