// What the page's modules hand to each other.

type Strokes = import("../station_daemon/central/web/static/strokes.js").Strokes;
type Live = import("../station_daemon/central/web/static/live.js").Live;
type Replay = import("../station_daemon/central/web/static/replay.js").Replay;
type Filter = import("../station_daemon/central/web/static/filter.js").Filter;
type Pins = import("../station_daemon/central/web/static/pins.js").Pins;
type Towns = import("../station_daemon/central/web/static/towns.js").Towns;
type Viewpoint = import("../station_daemon/central/web/static/map.js").Viewpoint;
type Visibility = import("../station_daemon/central/web/static/visibility.js").Visibility;

type View = Live | Replay;
type Context = CanvasRenderingContext2D;

/** What `a && b` gives when there is nothing to show. */
type Nothing = false | 0 | "" | null | undefined;
type Child = Node | string | Nothing;

type Attributes = Record<string, string | number | boolean>;
type EdgedStyle = L.PolylineOptions & { weight: number };

type Get = <Path extends keyof Routes>(
  path: Path,
  query?: Routes[Path]["query"],
  timeoutMs?: number,
) => Promise<Routes[Path]["answer"]>;

/** Why a request failed, with the HTTP status if there was one. */
interface Refusal extends Error {
  status?: number;
}

/** Told of the strokes that have only just come in, and of every key that changed. */
type OnChange = (fresh?: Stroke[], changedKeys?: number[]) => void;

/** Central's last word, which stands in part while central has not `answered`. */
interface Network extends Omit<NetworkAnswer, "time"> {
  answered: boolean;
}

interface NetworkSight extends Network {
  seesNothing: boolean;
}

/** A dot. `x` and `y` are Web Mercator, `currentKa` is NaN if it is not known, and `symbol` is an index of SYMBOLS. */
interface Stroke extends Point {
  key: number;
  timeMs: number;
  x: number;
  y: number;
  ambiguous: 0 | 1;
  currentKa: number;
  scaleAssumed: 0 | 1;
  type: StrokeType | "";
  symbol: number;
}

interface StrokeSymbol {
  name: string;
  fits(stroke: Stroke): unknown;
  depth(x: number, y: number, radius: number, unit: number): number;
}

/** The strokes on the canvas, and the list and filter that they were chosen from. */
interface Scene {
  strokes: Stroke[];
  list?: Stroke[];
  filter?: FilterParameters;
  momentMs: number;
  spanMs: number;
}

interface StrokeCounts {
  held: number;
  shown: number;
}

interface NearStroke {
  stroke: Stroke;
  km: number;
}

interface Clap {
  stroke: Stroke;
  dueMs: number;
}

interface Outlook {
  chance: number;
  arrivalMs: number | null;
}

type FilterParameters = Partial<Record<"type" | "polarity" | "min_current_ka", string>>;
type ShownState = Place["state"] | "approaching";
type ShownPlace = Omit<Place, "state"> & { state: ShownState };

interface Headline {
  state: ShownState;
  text: string;
  onclick(): void;
}

interface Town extends Point {
  name: string;
  rank: number;
}

/** Where a town's name may stand: within `whole`, and clear of what is `taken`. */
interface Room {
  whole: L.Bounds;
  taken: L.Bounds[];
  textPx: number;
}

/** Where a layer's canvas lies, in pixels of the page. `ratio` is the canvas's own pixels for each of those. */
interface Frame {
  corner: L.Point;
  left: number;
  top: number;
  width: number;
  height: number;
  zoom: number;
  ratio: number;
  worldPx: number;
  centreX: number;
}

/** A line of the base map and its box, in Web Mercator. */
interface BasePath extends Record<"west" | "east" | "north" | "south", number> {
  xs: Float64Array;
  ys: Float64Array;
}

/** The chart's area. `x` turns a time into pixels. */
interface Plot {
  view: View;
  width: number;
  textPx: number;
  floor: number;
  x(ms: number): number;
}

/** The elements of index.html that scripts use, by their ids. */
interface Elements extends Record<PlainId, HTMLElement> {
  chart: HTMLCanvasElement;
  "download-menu": HTMLDetailsElement;
  filter: HTMLFormElement;
  "filter-menu": HTMLDetailsElement & { firstElementChild: HTMLElement };
  from: HTMLInputElement;
  layers: HTMLFormElement & { elements: Record<"cells" | "visibility", HTMLInputElement> };
  seek: HTMLInputElement;
  speed: HTMLSelectElement;
  to: HTMLInputElement;
}

type PlainId =
  | "ages" | "alarm" | "assumed-scale" | "bad-link" | "cells" | "cells-count" | "cells-section" | "clock" | "clock-fault"
  | "details" | "download" | "feed" | "from-label" | "headline" | "keys" | "menus" | "my-forget" | "my-locate"
  | "my-place" | "my-problem" | "my-report" | "my-sound" | "my-tap" | "notice" | "places" | "places-section" | "play"
  | "prompt" | "ramp" | "range" | "reading" | "record" | "record-section" | "record-verdict" | "replay"
  | "stations" | "stations-up" | "total" | "windows";
