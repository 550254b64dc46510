// Coasts, lakes, rivers, borders and towns, from the Natural Earth extract.

import { CanvasLayer, pixelX, pixelY } from "./canvas-layer.js";
import { mercatorX, mercatorY } from "./geo.js";

const COLOURS = { land: "#1a222d", water: "#0a111b", coast: "#34465a", river: "#1f3448", border: "#566274" };
const TOWN_COLOUR = "#8593a6";
const MAX_TOWNS = 90;

function decodePath(steps, stepsPerDegree) {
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

/** Adds a path, without the points that are too close to see or run along outside the canvas. */
function trace(context, { xs, ys }, turn, frame, liftAtDateLine) {
  let [lastX, lastY] = [NaN, NaN];
  const side = (index) => {
    const [x, y] = [(xs[index] + turn) * frame.worldPx - frame.left, pixelY(ys[index], frame)];
    return (x < -2) | ((x > frame.width + 2) << 1) | ((y < -2) << 2) | ((y > frame.height + 2) << 3);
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
  #world = null;
  #pins = [];

  constructor() {
    super("base", 150, 0.25); // under any tiles, so that it shows where they fail to load
    this.canvas.getContext("2d", { alpha: false }); // cheaper to move about without a GPU
  }

  get isEmpty() {
    return !this.#world;
  }

  setWorld(extract) {
    this.#world = { towns: extract.towns.map(([name, lat, lon, rank]) => ({ name, lat, lon, rank })) };
    for (const layer of ["land", "lakes", "rivers", "borders"]) {
      this.#world[layer] = extract[layer].map((steps) => decodePath(steps, extract.steps_per_degree));
    }
    this.redraw();
  }

  /** Towns keep clear of these {lat, lon}, which have labels of their own. */
  setPins(pins) {
    const changed = pins.length !== this.#pins.length;
    this.#pins = pins;
    if (changed) this.redraw();
  }

  draw(context, frame) {
    context.fillStyle = COLOURS.water;
    context.fillRect(0, 0, frame.width, frame.height);
    const fill = (paths, colour) => {
      traceAll(context, paths, frame);
      context.fillStyle = colour;
      context.fill("evenodd");
    };
    const outline = (paths, colour) => {
      traceAll(context, paths, frame, true);
      Object.assign(context, { strokeStyle: colour, lineWidth: frame.ratio > 1 ? 0.75 : 1, lineJoin: "bevel" });
      context.stroke();
    };
    const { land, lakes, rivers, borders } = this.#world;
    fill(land, COLOURS.land);
    if (frame.zoom >= 4) outline(rivers, COLOURS.river);
    fill(lakes, COLOURS.water);
    outline([...land, ...lakes], COLOURS.coast);
    outline(borders, COLOURS.border);
    this.#drawTowns(context, frame);
  }

  #drawTowns(context, frame) {
    const place = ({ lat, lon }) => [pixelX(mercatorX(lon), frame), pixelY(mercatorY(lat), frame)];
    const taken = this.#pins.map(place).map(([x, y]) => L.bounds([x - 40, y - 20], [x + 40, y + 20]));
    const size = 0.8 * parseFloat(getComputedStyle(this.canvas).fontSize);
    Object.assign(context, { fillStyle: TOWN_COLOUR, font: `${size}px system-ui, sans-serif`, textBaseline: "middle" });
    for (const town of this.#world.towns) {
      if (town.rank > 1.7 * frame.zoom - 3.5 || taken.length - this.#pins.length >= MAX_TOWNS) break;
      const [x, y] = place(town);
      if (x < 0 || y < 0 || x > frame.width || y > frame.height) continue;
      const box = L.bounds([x - 12, y - size], [x + 16 + context.measureText(town.name).width, y + size]);
      if (taken.some((other) => other.intersects(box))) continue;
      taken.push(box);
      context.fillRect(x - 1.5, y - 1.5, 3, 3);
      context.fillText(town.name, x + 5, y);
    }
  }
}
