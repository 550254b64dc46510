// The shapes of strokes. Each gives a pixel's depth inside a symbol of some radius, and is drawn in the legend too.

/** @type {(x: number, y: number, radius: number) => number} */
const disc = (x, y, radius) => radius - Math.hypot(x, y);
/** @type {(x: number, y: number, arm: number, width: number) => number} */
const cross = (x, y, arm, width) => Math.min(arm - Math.max(Math.abs(x), Math.abs(y)), width - Math.min(Math.abs(x), Math.abs(y)));

/** A stroke takes the first that fits it. `unit` is a pixel of the page. @type {StrokeSymbol[]} */
export const SYMBOLS = [
  {
    name: "two solutions",
    fits: (stroke) => stroke.ambiguous,
    depth: (x, y, radius, unit) => 0.55 * unit - Math.abs(disc(x, y, radius + 0.15 * unit)),
  },
  {
    name: "in cloud",
    fits: (stroke) => stroke.type === "cloud",
    depth: (x, y, radius) => (0.95 * radius - Math.abs(x) - Math.abs(y)) / Math.SQRT2,
  },
  {
    name: "positive",
    fits: (stroke) => stroke.currentKa > 0,
    depth: (x, y, radius, unit) => cross(x, y, radius + 1.6 * unit, Math.max(0.5 * unit, 0.3 * radius)),
  },
  { name: "stroke", fits: () => true, depth: disc },
];

/** Calls `put(x, y, cover)` for each pixel of a symbol, and returns how far from its centre they may lie.
 * @param {StrokeSymbol} symbol @param {number} radius @param {number} unit @param {(x: number, y: number, cover: number) => void} put */
export function trace(symbol, radius, unit, put) {
  const reach = Math.ceil(radius + 2 * unit);
  for (let y = -reach; y <= reach; y++) {
    for (let x = -reach; x <= reach; x++) {
      const cover = Math.min(1, symbol.depth(x, y, radius, unit) + 0.5);
      if (cover >= 0.15) put(x, y, cover);
    }
  }
  return reach;
}
