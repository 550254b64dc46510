// The Leaflet map, its controls and its background. The address keeps the view as #zoom/lat/lon.

import { element } from "./dom.js";
import { getUntilAnswered } from "./server.js";

const MAX_ZOOM = 18;

function viewInAddress() {
  const [zoom, lat, lon] = location.hash.slice(1).split("/").map(parseFloat);
  return zoom >= 0 && Math.abs(lat) <= 90 && Math.abs(lon) <= 180 ? [[lat, lon], zoom] : null;
}

export const hasChosenView = () => viewInAddress() !== null;

/** Strokes are drawn on one copy of the world, so the view may not be wider than that. */
function limitZoom(map) {
  map.setMinZoom(Math.max(1, Math.ceil(4 * Math.log2(map.getSize().x / 256)) / 4));
}

export function createMap() {
  const map = L.map("map", { zoomControl: false, zoomSnap: 0.25, maxZoom: MAX_ZOOM, trackResize: false });
  limitZoom(map);
  map.setView(...(viewInAddress() ?? [[25, 20], 0]));
  map.attributionControl.setPrefix("Leaflet");
  L.control.zoom({ position: "topright" }).addTo(map);
  L.control.scale({ position: "bottomright", imperial: false }).addTo(map);
  new ResizeObserver(() => {
    map.invalidateSize();
    limitZoom(map);
  }).observe(map.getContainer());
  return map;
}

/** Once the viewer has moved the map the address follows it, until the button brings the whole network back. */
export function keepViewInAddress(map, fitNetwork) {
  let moved = false;
  const setHash = (hash) => history.replaceState(null, "", location.pathname + location.search + hash);
  for (const type of ["pointerdown", "wheel", "keydown"]) map.getContainer().addEventListener(type, () => (moved = true), true);
  map.on("moveend", () => {
    const { lat, lng } = map.getCenter().wrap();
    if (moved) setHash(`#${map.getZoom()}/${lat.toFixed(4)}/${lng.toFixed(4)}`);
  });
  const label = "Show the whole network";
  const link = element("a", { href: "#", role: "button", title: label, "aria-label": label }, "⌂");
  L.DomEvent.on(link, "click dblclick", (event) => {
    L.DomEvent.stop(event);
    moved = false;
    setHash("");
    fitNetwork();
  });
  const onAdd = () => element("div", { class: "leaflet-bar" }, link);
  Object.assign(L.control({ position: "topright" }), { onAdd }).addTo(map);
}

export async function addTilesAndCredits(map) {
  const settings = await getUntilAnswered("map/settings");
  const asHtml = (text) => element("span", {}, text).innerHTML; // Leaflet takes credits as markup
  map.attributionControl.addAttribution(asHtml(settings.credit));
  if (!settings.tile_url) return;
  L.tileLayer(settings.tile_url, { attribution: asHtml(settings.tile_attribution), maxZoom: MAX_ZOOM }).addTo(map);
}
