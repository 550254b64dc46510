// Coasts, lakes, rivers and borders from the Natural Earth extract, and close up a grid of latitude and longitude.

import { CanvasLayer, pixelX, pixelY } from "./canvas-layer.js";
import { lonNear, mercatorX, mercatorY } from "./geo.js";
import { latitude, longitude } from "./words.js";

const COLOURS = { land: "#1a222d", water: "#0a111b", coast: "#34465a", river: "#1f3448", border: "#566274" };
const GRID = { line: "#8593a626", text: "#8593a6", fromZoom: 9, leastPx: 110 };
const GRID_STEPS_DEG = [0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5];

function decodePath(/** @type {number[]} */ steps, /** @type {number} */ stepsPerDegree) {
  const [xs, ys] = [new Float64Array(steps.length / 2), new Float64Array(steps.length / 2)];
  const path = { xs, ys, west: 1, east: 0, north: 1, south: 0 };
  for (let index = 0, lon = 0, lat = 0; index < xs.length; index++) {
    const x = (xs[index] = mercatorX((lon += steps[2 * index]) / stepsPerDegree));
    const y = (ys[index] = mercatorY((lat += steps[2 * index + 1]) / stepsPerDegree));
    [path.west, path.east] = [Math.min(path.west, x), Math.max(path.east, x)];
    [path.north, path.south] = [Math.min(path.north, y), Math.max(path.south, y)];
  }
  return path;
}

/** Adds a path, without the points that are too close to see or run along outside the canvas.
 * @param {Context} context @param {BasePath} path @param {number} turn @param {Frame} frame @param {boolean} liftAtDateLine */
function trace(context, { xs, ys }, turn, frame, liftAtDateLine) {
  let [lastX, lastY] = [NaN, NaN];
  const side = (/** @type {number} */ index) => {
    const [x, y] = [(xs[index] + turn) * frame.worldPx - frame.left, pixelY(ys[index], frame)];
    return (x < -2 ? 1 : 0) | (x > frame.width + 2 ? 2 : 0) | (y < -2 ? 4 : 0) | (y > frame.height + 2 ? 8 : 0);
  };
  for (let index = 0, drawnSide = 0; index < xs.length; index++) {
    const [x, y] = [(xs[index] + turn) * frame.worldPx - frame.left, pixelY(ys[index], frame)];
    const onDateLine = xs[index] % 1 === 0;
    const inner = index > 0 && index < xs.length - 1 && !onDateLine;
    if (inner && (Math.abs(x - lastX) + Math.abs(y - lastY) < 1.5 || drawnSide & side(index) & side(index + 1))) continue;
    if (index === 0 || (liftAtDateLine && onDateLine && xs[index - 1] % 1 === 0)) context.moveTo(x, y);
    else context.lineTo(x, y);
    [lastX, lastY, drawnSide] = [x, y, side(index)];
  }
}

/** @param {Context} context @param {BasePath[]} paths @param {Frame} frame */
function traceAll(context, paths, frame, liftAtDateLine = false) {
  const [west, north] = [frame.left / frame.worldPx, frame.top / frame.worldPx];
  const [east, south] = [west + frame.width / frame.worldPx, north + frame.height / frame.worldPx];
  context.beginPath();
  for (const path of paths) {
    const tiny = (path.east - path.west + path.south - path.north) * frame.worldPx < 1.5;
    if (tiny || path.south < north || path.north > south) continue;
    for (let turn = Math.ceil(west - path.east); path.west + turn < east; turn++) {
      trace(context, path, turn, frame, liftAtDateLine);
    }
  }
}

export class BaseLayer extends CanvasLayer {
  /** @type {BasePath[][]} */ #world = [];

  constructor(/** @type {L.Map} */ map) {
    super(map, "base", 150, 0.25); // under any tiles, so that it shows where they fail to load
    this.canvas.getContext("2d", { alpha: false }); // cheaper to move about without a GPU
  }

  setWorld(/** @type {Basemap} */ extract) {
    const decode = (/** @type {number[][]} */ paths) => paths.map((steps) => decodePath(steps, extract.steps_per_degree));
    this.#world = [extract.land, extract.lakes, extract.rivers, extract.borders].map(decode);
    this.isEmpty = false;
    this.redraw();
  }

  draw(/** @type {Context} */ context, /** @type {Frame} */ frame) {
    context.fillStyle = COLOURS.water;
    context.fillRect(0, 0, frame.width, frame.height);
    const fill = (/** @type {BasePath[]} */ paths, /** @type {string} */ colour) => {
      traceAll(context, paths, frame);
      context.fillStyle = colour;
      context.fill("evenodd");
    };
    const outline = (/** @type {BasePath[]} */ paths, /** @type {string} */ colour) => {
      traceAll(context, paths, frame, true);
      Object.assign(context, { strokeStyle: colour, lineWidth: frame.ratio > 1 ? 0.75 : 1, lineJoin: "bevel" });
      context.stroke();
    };
    const [land, lakes, rivers, borders] = this.#world;
    fill(land, COLOURS.land);
    if (frame.zoom >= 4) outline(rivers, COLOURS.river);
    fill(lakes, COLOURS.water);
    outline([...land, ...lakes], COLOURS.coast);
    outline(borders, COLOURS.border);
    if (frame.zoom >= GRID.fromZoom) this.#drawGrid(context, frame);
  }

  /** The extract has little to show at this scale, and a blank map would not show that it moves. */
  #drawGrid(/** @type {Context} */ context, /** @type {Frame} */ frame) {
    const step = GRID_STEPS_DEG.find((degrees) => (degrees / 360) * frame.worldPx >= GRID.leastPx) ?? 1;
    const decimals = Math.ceil(-Math.log10(step) - 0.01);
    /** @param {number} low @param {number} high */
    const multiples = (low, high) => Array.from({ length: (high - low) / step + 2 }, (_, n) => (Math.floor(low / step) + n) * step);
    const [all, seen] = [this.map.getBounds().pad(this.dragMargin), this.map.getPixelBounds().getBottomLeft()];
    const size = 0.75 * parseFloat(getComputedStyle(this.canvas).fontSize);
    /** @type {(box: number[], text: string, x: number, y: number) => void} */
    const line = ([left, top, width, height], text, x, y) => {
      context.fillStyle = GRID.line;
      context.fillRect(Math.round(left), Math.round(top), width, height);
      context.fillStyle = GRID.text;
      context.fillText(text, x + 4, y - 4);
    };
    context.font = `${size}px system-ui, sans-serif`;
    for (const lat of multiples(all.getSouth(), all.getNorth())) {
      const y = pixelY(mercatorY(lat), frame);
      line([0, y, frame.width, 1], latitude(lat, decimals), seen.x - frame.left, y);
    }
    for (const lon of multiples(all.getWest(), all.getEast())) {
      const x = pixelX(mercatorX(lon), frame);
      line([x, 0, 1, frame.height], longitude(lonNear(lon, 0), decimals), x, seen.y - frame.top);
    }
  }
}
