// Joins the parts of the page.

import { BaseLayer } from "./base-layer.js";
import { Details } from "./details.js";
import { lonNear } from "./geo.js";
import { addTilesAndCredits, createMap, hasChosenView, keepViewInAddress } from "./map.js";
import { NOTHING_KNOWN, readNetwork } from "./network.js";
import { Panel } from "./panel.js";
import { Pins } from "./pins.js";
import { ripple } from "./ripples.js";
import { getUntilAnswered, nowMs, pause } from "./server.js";
import { showStatus } from "./status.js";
import { StrokeLayer } from "./stroke-layer.js";
import { Timeline } from "./timeline.js";

const NETWORK_EVERY_MS = 1000;
const RIPPLE_AGE_MS = 15_000; // older strokes come from a backlog
const CLICK_REACH_PX = matchMedia("(pointer: coarse)").matches ? 22 : 10;

const map = createMap();
const base = new BaseLayer().addTo(map);
const dots = new StrokeLayer().addTo(map);
const panel = new Panel(zoomToPlace);
const pins = new Pins(map, (name) => panel.reveal(name));
const details = new Details(map, pins);
let network = NOTHING_KNOWN;

function zoomToPlace(place) {
  map.fitBounds(L.latLng(place.lat, lonNear(place.lon, map.getCenter().lng)).toBounds(place.radius_km * 8000));
  scrollTo({ top: 0, behavior: "smooth" });
}

async function updateNetwork() {
  const placed = pins.all.length;
  network = await readNetwork(network);
  pins.show(network.stations, network.places);
  panel.show(network.stations, network.places);
  base.setPins(pins.all);
  if (pins.all.length !== placed && !hasChosenView()) pins.fit();
}

function showStrokes(fresh = [], changedKeys = []) {
  const { view } = timeline;
  const { shown } = view;
  dots.show(view, shown);
  ripple(map, fresh.filter((stroke) => nowMs() - stroke.timeMs < RIPPLE_AGE_MS));
  timeline.draw();
  showStatus(view, shown.length, network);
  if (changedKeys.includes(details.key)) details.open(details.key);
}

keepViewInAddress(map, () => pins.fit());
map.on("click", (event) => {
  const stroke = dots.strokeAt(event.containerPoint, CLICK_REACH_PX);
  if (stroke) details.open(stroke.key);
  else details.close();
});
addTilesAndCredits(map);
getUntilAnswered("map/basemap").then((extract) => base.setWorld(extract));

await updateNetwork(); // it sets the clock, which the timeline needs
const timeline = new Timeline(showStrokes);
for (;;) {
  showStrokes();
  await pause(NETWORK_EVERY_MS);
  await updateNetwork();
}
