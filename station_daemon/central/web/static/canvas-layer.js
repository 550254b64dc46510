// A canvas that covers the map. Subclasses give `draw`, and set `isEmpty`.

import { contextOf } from "./dom.js";
import { addPane } from "./map.js";

const MAX_PIXELS = 5e6;

export class CanvasLayer {
  canvas = L.DomUtil.create("canvas", "leaflet-zoom-animated");
  isEmpty = true;
  /** @type {Frame | null} */ #frame = null;
  #requested = false;
  #zooming = false;
  #margin = 0;

  /** Once the map has been dragged, the share `margin` is drawn beyond each edge, so a short drag needs no drawing.
   * @param {L.Map} map @param {string} name @param {number} zIndex @param {number} margin */
  constructor(map, name, zIndex, margin) {
    this.map = map;
    this.dragMargin = margin;
    this.canvas.id = name;
    addPane(map, name, zIndex).append(this.canvas);
    map.once("dragstart", () => (this.#margin = margin));
    map.on("zoomstart", () => (this.#zooming = true));
    map.on("zoomanim", (event) => this.#stretch(event.center, event.zoom));
    map.on("zoom", () => this.#stretch(map.getCenter(), map.getZoom()));
    map.on("move", () => this.#covers() || this.redraw());
    map.on("moveend resize", () => {
      this.#zooming = false;
      this.redraw();
    });
  }

  /** @type {(context: Context, frame: Frame) => void} */
  draw() {}

  redraw() {
    if (this.#requested) return;
    if (this.isEmpty && !this.#frame) return; // without a GPU even a blank canvas delays the first view
    this.#requested = true;
    requestAnimationFrame(() => {
      this.#requested = false;
      if (!this.#zooming) this.#render();
    });
  }

  /** Where the canvas lies: a point (x, y) of the world is at (x * worldPx - left, y * worldPx - top) on it. @returns {Frame} */
  frame() {
    const margin = this.map.getSize().multiplyBy(this.#margin).round();
    const { x: width, y: height } = this.map.getSize().add(margin.multiplyBy(2));
    const corner = this.map.containerPointToLayerPoint(margin.multiplyBy(-1)).round();
    const { x: left, y: top } = corner.add(this.map.getPixelOrigin());
    const zoom = this.map.getZoom();
    const ratio = Math.min(devicePixelRatio, 2, Math.max(1, Math.sqrt(MAX_PIXELS / (width * height))));
    const worldPx = 256 * 2 ** zoom;
    return { corner, left, top, width, height, zoom, ratio, worldPx, centreX: (left + width / 2) / worldPx };
  }

  #covers() {
    if (!this.#frame) return false;
    const { left, top, width, height } = this.#frame;
    return L.bounds([left, top], [left + width, top + height]).contains(this.map.getPixelBounds());
  }

  /** While the map zooms, the last picture is stretched to fit. */
  #stretch(/** @type {L.LatLng} */ centre, /** @type {number} */ zoom) {
    if (!this.#frame) return;
    const scale = 2 ** (zoom - this.#frame.zoom);
    const middle = this.map.containerPointToLayerPoint(this.map.getSize().divideBy(2));
    const corner = L.point(this.#frame.left, this.#frame.top).multiplyBy(scale);
    L.DomUtil.setTransform(this.canvas, corner.subtract(this.map.project(centre, zoom)).add(middle), scale);
  }

  #render() {
    const { canvas } = this;
    const frame = (this.#frame = this.frame());
    const [width, height] = [Math.round(frame.width * frame.ratio), Math.round(frame.height * frame.ratio)];
    if (!width || !height) return;
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    Object.assign(canvas.style, { width: `${frame.width}px`, height: `${frame.height}px` });
    L.DomUtil.setTransform(canvas, frame.corner, 1);
    const context = contextOf(canvas);
    context.setTransform(frame.ratio, 0, 0, frame.ratio, 0, 0);
    this.draw(context, frame);
  }
}

/** Pixels from the canvas's corner, on the copy of the world nearest to its centre. @param {number} x @param {Frame} frame */
export const pixelX = (x, frame) => (x - Math.round(x - frame.centreX)) * frame.worldPx - frame.left;
export const pixelY = (/** @type {number} */ y, /** @type {Frame} */ frame) => y * frame.worldPx - frame.top;
