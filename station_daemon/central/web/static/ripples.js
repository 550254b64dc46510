// A ring that spreads for a moment from each stroke as it comes in.

import { mercatorX } from "./geo.js";

const MAX_AT_ONCE = 12;
const BLUR = 50; // with more at once, rings would point at nothing
const calm = matchMedia("(prefers-reduced-motion: reduce)");

export function ripple(/** @type {L.Map} */ map, /** @type {Stroke[]} */ strokes) {
  if (calm.matches || document.hidden || strokes.length > BLUR) return;
  const worldPx = 256 * 2 ** map.getZoom();
  const centreX = mercatorX(map.getCenter().lng);
  for (const { x, y } of strokes.slice(-MAX_AT_ONCE)) {
    const point = L.point(x - Math.round(x - centreX), y).multiplyBy(worldPx);
    if (!map.getPixelBounds().contains(point)) continue;
    const ring = L.DomUtil.create("i", "ripple leaflet-zoom-hide", map.getPane("shadowPane"));
    L.DomUtil.setPosition(ring, point.subtract(map.getPixelOrigin()));
    setTimeout(() => ring.remove(), 1200);
  }
}
