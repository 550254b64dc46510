// Joins the parts of the page.

import { BaseLayer } from "./base-layer.js";
import { Cells } from "./cells.js";
import { ASSUMED_SCALE, Details } from "./details.js";
import { byId, fill } from "./dom.js";
import { Doubtful } from "./doubtful.js";
import { showDownloads } from "./download.js";
import { Filter } from "./filter.js";
import { boundsOf } from "./geo.js";
import { showLegend } from "./legend.js";
import { Viewpoint, addTilesAndCredits, createMap } from "./map.js";
import { MyPlace } from "./my-place.js";
import { NOTHING_KNOWN, readNetwork } from "./network.js";
import { Panel, mostUrgent, placesHeadline, shownState } from "./panel.js";
import { Pins } from "./pins.js";
import { showRecord } from "./record.js";
import { ripple } from "./ripples.js";
import { Polled, getUntilAnswered, pause } from "./server.js";
import { showStatus } from "./status.js";
import { StrokeLayer } from "./stroke-layer.js";
import { Timeline } from "./timeline.js";
import { switchZone } from "./times.js";
import { Towns } from "./towns.js";
import { Visibility } from "./visibility.js";

const NETWORK_EVERY_MS = 1000;
const OVERLAYS_EVERY_MS = 3000;
const RIPPLE_AGE_MS = 15_000; // older strokes come from a backlog
const CLICK_REACH_PX = matchMedia("(pointer: coarse)").matches ? 22 : 10;

let network = NOTHING_KNOWN;
/** @type {Timeline | null} */ let timeline = null;
/** @type {Stroke[]} */ let framedStrokes = []; // of a replayed file, whose storm may fill only a corner of its network

const map = createMap();
/** @type {Viewpoint} */ const viewpoint = new Viewpoint(map, fitNetwork, () => myPlace.point !== null);
const base = new BaseLayer(map);
const dots = new StrokeLayer(map);
const towns = new Towns(map);
const visibility = new Visibility(map);
const cells = new Cells(map, towns, (cell) => viewpoint.zoomTo(cell, 60));
const panel = new Panel(zoomToPlace, (name) => pins.choose(name));
const pins = new Pins(map, (name, event) => myPlace.picking ? onMapClick(event) : panel.choose(name), () => towns.draw());
const details = new Details(map, pins);
const doubtful = new Doubtful(map, (event) => details.openDoubtful(event));
const myPlace = new MyPlace(map, viewpoint, visibility, () => show());
const filter = new Filter(() => show());
const overlays = new Polled("map/overlays", OVERLAYS_EVERY_MS);

function fitNetwork() {
  const points = [...(framedStrokes.length ? framedStrokes : pins.all), myPlace.point].filter(Boolean);
  const margin = L.point(0, Math.min(50, map.getSize().y / 10)); // for the notices above and the legend below
  if (points.length) map.fitBounds(boundsOf(points).pad(0.12), { padding: margin, maxZoom: 9, animate: false });
}

function zoomToPlace(/** @type {Place} */ place) {
  viewpoint.zoomTo(place, 4 * place.radius_km);
}

function onMapClick(/** @type {L.LeafletMouseEvent} */ { latlng, containerPoint }) {
  for (const menu of byId("menus").querySelectorAll("details")) menu.open = false;
  if (myPlace.picking) return myPlace.set({ lat: latlng.lat, lon: latlng.wrap().lng });
  const stroke = dots.strokeAt(containerPoint, CLICK_REACH_PX);
  panel.choose(null);
  if (stroke) details.open(stroke.key);
  else details.close();
}

/** What holds for the present only, and would mislead beside past strokes. */
function showPresent(/** @type {View} */ view) {
  const { isLive, momentMs } = view;
  const [placed, layers] = [pins.all.length, byId("layers").elements];
  pins.show(network.stations, network.places.map((place) => ({ ...place, state: shownState(place) })));
  if (pins.all.length !== placed) viewpoint.fitUnlessChosen();
  panel.show(network, momentMs);
  const now = isLive && network.answered ? overlays.latest(show) : null;
  cells.show(now?.cells ?? [], layers.cells.checked);
  showRecord(now?.record);
  visibility.show(now?.visible ?? null, layers.visibility.checked);
  doubtful.show((view.loaded && !filter.isSet && now?.doubtful) || [], view);
}

/** @type {OnChange} */
function show(fresh = [], changedKeys = []) {
  if (!timeline) return;
  const { view } = timeline;
  const held = view.shown;
  const shown = filter.apply(held);
  if (network.source === "replay" && held.length > 2 * framedStrokes.length) {
    framedStrokes = held;
    viewpoint.fitUnlessChosen();
  }
  dots.show(view, shown, filter.parameters);
  ripple(map, filter.apply(fresh).filter((stroke) => view.momentMs - stroke.timeMs < RIPPLE_AGE_MS));
  showPresent(view);
  myPlace.show(view, fresh, Boolean(network.problem || view.problem || network.clock_fault));
  timeline.draw();
  const headline = view.isLive && mostUrgent([myPlace.headline, placesHeadline(network.places, zoomToPlace)]);
  showStatus(view, { held: held.length, shown: shown.length }, { ...network, seesNothing: visibility.isEmpty }, headline || null);
  showLegend(view, shown, { doubtful: doubtful.any, cells: cells.anyAhead, unseen: visibility.shows, thunder: myPlace.thunder.any });
  if (byId("filter-menu").open) fill(byId("assumed-scale"), ASSUMED_SCALE).hidden = !held.some((stroke) => stroke.scaleAssumed);
  if (details.key !== null && changedKeys.includes(details.key)) details.open(details.key);
}

function offerDownloads() {
  if (timeline && byId("download-menu").open) showDownloads(timeline.view, filter, myPlace.point ? null : map);
}

map.on("click", onMapClick).on("resize", () => viewpoint.fitUnlessChosen());
byId("layers").oninput = byId("filter-menu").ontoggle = () => show();
// Just before a link can be followed too, since the live view moves on while the menu is open.
byId("download-menu").ontoggle = byId("download").onpointerenter = offerDownloads;
map.on("moveend", offerDownloads);
byId("clock").onclick = () => {
  switchZone();
  timeline?.showRange();
  if (details.key !== null) details.open(details.key);
  show();
};
addTilesAndCredits(map);
getUntilAnswered("map/basemap").then((extract) => {
  base.setWorld(extract);
  towns.set(extract.towns);
});

network = await readNetwork(network); // it sets the clock, which the timeline needs
timeline = new Timeline(() => network, show);
offerDownloads(); // the menu may have been opened meanwhile
for (;;) {
  show();
  await pause(NETWORK_EVERY_MS);
  network = await readNetwork(network);
}
