// A canvas that covers the map. Subclasses give `draw(context, frame)`, and `isEmpty`.

const MAX_PIXELS = 5e6;

export class CanvasLayer extends L.Layer {
  canvas = L.DomUtil.create("canvas", "leaflet-zoom-animated");
  #frame = null;
  #requested = false;
  #zooming = false;
  #margin = 0;

  /** Once the map has been dragged, the share `margin` is drawn beyond each edge, so a short drag needs no drawing. */
  constructor(name, zIndex, margin = 0) {
    super();
    [this.canvas.id, this.zIndex, this.dragMargin] = [name, zIndex, margin];
  }

  onAdd(map) {
    this.map = map;
    const pane = map.createPane(this.canvas.id);
    pane.style.zIndex = this.zIndex;
    pane.append(this.canvas);
    map.once("dragstart", () => (this.#margin = this.dragMargin));
    map.on("zoomstart", () => (this.#zooming = true));
    map.on("zoomanim", (event) => this.#stretch(event.center, event.zoom));
    map.on("zoom", () => this.#stretch(map.getCenter(), map.getZoom()));
    map.on("move", () => this.#covers() || this.redraw());
    map.on("moveend resize", () => {
      this.#zooming = false;
      this.redraw();
    });
    this.redraw();
  }

  redraw() {
    if (this.#requested || !this.map) return;
    if (this.isEmpty && !this.#frame) return; // without a GPU even a blank canvas delays the first view
    this.#requested = true;
    requestAnimationFrame(() => {
      this.#requested = false;
      if (!this.#zooming) this.#render();
    });
  }

  /** Where the canvas lies: a point (x, y) of the world is at (x * worldPx - left, y * worldPx - top) on it. */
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
  #stretch(centre, zoom) {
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
    const context = canvas.getContext("2d");
    context.setTransform(frame.ratio, 0, 0, frame.ratio, 0, 0);
    this.draw(context, frame);
  }
}

/** Pixels from the canvas's corner, on the copy of the world nearest to its centre. */
export const pixelX = (x, frame) => (x - Math.round(x - frame.centreX)) * frame.worldPx - frame.left;
export const pixelY = (y, frame) => y * frame.worldPx - frame.top;
