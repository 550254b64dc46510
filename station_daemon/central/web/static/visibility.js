// The area in which the network would locate a stroke now. The rest of the map is shaded.

import { Drawing, addPane } from "./map.js";

const TURNS_DEG = [-720, -360, 0, 360, 720]; // the map can be panned round the world
/** @type {LatLon[]} */ const WORLD = [[-90, -1080], [-90, 1080], [90, 1080], [90, -1080]];

function encloses(/** @type {LatLon[]} */ ring, /** @type {number} */ lat, /** @type {number} */ lon) {
  let inside = false;
  ring.forEach(([toLat, toLon], index) => {
    const [fromLat, fromLon] = ring[(index || ring.length) - 1];
    if (fromLat > lat === toLat > lat) return;
    if (lon < fromLon + ((lat - fromLat) * (toLon - fromLon)) / (toLat - fromLat)) inside = !inside;
  });
  return inside;
}

export class Visibility extends Drawing {
  /** @type {LatLon[][] | null} */ #rings = null;
  #shade;

  constructor(/** @type {L.Map} */ map) {
    super(map);
    addPane(map, "unseen", 300);
    const renderer = L.svg({ pane: "unseen", padding: 0.5 });
    this.#shade = L.polygon([], { renderer, className: "unseen", weight: 1, dashArray: "5 4", interactive: false });
  }

  get isEmpty() {
    return this.#rings?.length === 0;
  }

  /** Whether any of the shade is in view. */
  get shows() {
    const view = this.map.getBounds();
    const corners = [view.getNorthWest(), view.getNorthEast(), view.getSouthWest(), view.getSouthEast()];
    return this.any && corners.some(({ lat, lng }) => !this.sees({ lat, lon: lng }));
  }

  /** `rings` of [lat, lon] bound the area, holes included. They are null while it is not known. */
  show(/** @type {LatLon[][] | null} */ rings, /** @type {boolean} */ onTheMap) {
    this.#rings = rings;
    if (!this.clearFor(onTheMap && rings) || !onTheMap || !rings) return;
    const copies = TURNS_DEG.flatMap((turn) => rings.map((ring) => ring.map(([lat, lon]) => L.latLng(lat, lon + turn))));
    this.#shade.setLatLngs([WORLD, ...copies]).addTo(this.layer);
  }

  /** Null while it is not known. */
  sees(/** @type {Point} */ { lat, lon }) {
    const rings = this.#rings;
    return rings && TURNS_DEG.some((turn) => rings.filter((ring) => encloses(ring, lat, lon + turn)).length % 2);
  }
}
