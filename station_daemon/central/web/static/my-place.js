// The viewer's own place: how far the lightning is, whether it is coming, and when its thunder will arrive.
// The place stays in the browser. It goes into no request, and while it is set the address holds no view.

import { writeView } from "./address.js";
import { byId, caution, element, fill, small } from "./dom.js";
import { outlook } from "./forecast.js";
import { bearingDeg, distanceKm } from "./geo.js";
import { Drawing, addEdged, onMap, pin } from "./map.js";
import { chanceLine } from "./panel.js";
import { thinNames } from "./pins.js";
import { recall, remember } from "./remembered.js";
import { Polled } from "./server.js";
import { playTick } from "./sound.js";
import { Thunder, thunderOnItsWay } from "./thunder.js";
import { MINUTE_MS } from "./times.js";
import { compass, duration, kilometres, percent } from "./words.js";

const RADIUS_KM = 16; // as a place's in central's config: the distance that the 30-30 rule gives
const RECENT_MS = 30 * MINUTE_MS;
const NEAR_KM = 300;
const TICKS = { withinKm: 100, withinMs: 15_000, atOnce: 8, apartS: 0.06 };
const FORECAST_EVERY_MS = 10_000;

const isPoint = (/** @type {Partial<Point> | null} */ point) => Math.abs(point?.lat ?? NaN) <= 90 && Math.abs(point?.lon ?? NaN) <= 180;

function strokesNear(/** @type {Point} */ place, /** @type {Stroke[]} */ strokes) {
  const inBand = strokes.filter((stroke) => Math.abs(stroke.lat - place.lat) < NEAR_KM / 110);
  return inBand.map((stroke) => ({ stroke, km: distanceKm(place, stroke) })).filter(({ km }) => km <= NEAR_KM);
}

function tick(/** @type {NearStroke[]} */ fresh, /** @type {number} */ momentMs) {
  const audible = fresh.filter(({ stroke, km }) => km < TICKS.withinKm && momentMs - stroke.timeMs < TICKS.withinMs);
  audible.slice(0, TICKS.atOnce).forEach(({ km }, index) => playTick(1 / (1 + km / RADIUS_KM), index * TICKS.apartS));
}

export class MyPlace extends Drawing {
  /** @type {Point | null} */ point = null;
  picking = false;
  /** What the page's header should say of it. @type {Headline | null} */
  headline = null;
  #sources = new Polled("map/forecast", FORECAST_EVERY_MS);
  /** @type {Outlook & { sources: Forecast } | null} */ #outlook = null;
  #sounding = false;

  /** @param {L.Map} map @param {Viewpoint} viewpoint @param {Visibility} visibility @param {() => void} onChange */
  constructor(map, viewpoint, visibility, onChange) {
    super(map);
    this.viewpoint = viewpoint;
    this.visibility = visibility;
    this.onChange = onChange;
    this.thunder = new Thunder(map);
    map.on("moveend", () => this.#draw());
    byId("my-tap").onclick = () => this.#pick(!this.picking);
    byId("my-locate").onclick = () => this.#locate();
    byId("my-forget").onclick = () => this.set(null);
    byId("my-report").onclick = () => this.#zoom();
    byId("my-sound").onclick = () => {
      byId("my-sound").setAttribute("aria-pressed", String((this.#sounding = !this.#sounding)));
      if (this.#sounding) playTick(0.5);
    };
    addEventListener("keydown", (event) => event.key === "Escape" && this.#pick(false));
    this.#keep(isPoint(recall("place")) ? recall("place") : null);
  }

  set(/** @type {Point | null} */ point) {
    remember("place", point);
    this.#keep(point);
    this.#pick(false);
    this.viewpoint.fitUnlessChosen();
    this.onChange();
  }

  /** `fresh` strokes have only just come in. `blind` says that recent strokes may be missing from the view. */
  show(/** @type {View} */ view, /** @type {Stroke[]} */ fresh, /** @type {boolean} */ blind) {
    const here = view.isLive && view.loaded && this.point;
    const near = here ? strokesNear(here, view.strokes.list.slice(view.strokes.indexAfter(view.momentMs - RECENT_MS))) : [];
    const claps = thunderOnItsWay(near, view.momentMs);
    this.thunder.show(claps, view);
    [this.headline, byId("my-place").dataset.state] = [null, "unknown"];
    const invitation = small("See how far away the lightning is, and whether it is coming your way.");
    fill(byId("my-report"), ...(here ? this.#report(here, view, near, claps, blind) : [!this.point && invitation]));
    if (here && this.#sounding) tick(strokesNear(here, fresh), view.momentMs);
  }

  #keep(/** @type {Point | null} */ point) {
    [this.point, this.#outlook] = [point, null];
    if (point) writeView(null);
    byId("my-sound").hidden = byId("my-forget").hidden = !point;
    byId("my-problem").hidden = true;
    fill(byId("my-tap"), point ? "Move" : "Pick on map");
    this.#draw();
  }

  #pick(/** @type {boolean} */ picking) {
    this.picking = picking;
    byId("prompt").hidden = !picking;
    byId("my-tap").setAttribute("aria-pressed", String(picking));
    this.map.getContainer().classList.toggle("picking", picking);
    if (picking) scrollTo({ top: 0, behavior: "smooth" });
  }

  #locate() {
    const fail = (/** @type {string} */ why) => (fill(byId("my-problem"), `${why} Pick your place on the map instead.`).hidden = false);
    if (!isSecureContext) return fail("Browsers give their location only to pages served by HTTPS.");
    navigator.geolocation.getCurrentPosition(
      ({ coords }) => this.set({ lat: coords.latitude, lon: coords.longitude }),
      (error) => fail(error.code === error.PERMISSION_DENIED ? "The browser was not allowed to tell." : "The browser does not know where it is."),
      { timeout: 20_000, maximumAge: MINUTE_MS },
    );
  }

  #zoom() {
    if (this.point) this.viewpoint.zoomTo(this.point, 3 * RADIUS_KM);
  }

  #forecast(/** @type {Point} */ here) {
    const sources = this.#sources.latest(this.onChange);
    if (sources && sources !== this.#outlook?.sources) this.#outlook = { sources, ...outlook(sources, here, RADIUS_KM) };
    return sources && this.#outlook;
  }

  /** @param {Point} here @param {View} view @param {NearStroke[]} near @param {Clap[]} claps @param {boolean} blind */
  #report(here, { momentMs, range, strokes }, near, claps, blind) {
    const nearest = near.length > 0 && near.reduce((best, each) => (best.km <= each.km ? best : each));
    const [struck, sees, forecast] = [nearest && nearest.km <= RADIUS_KM, !blind && this.visibility.sees(here), this.#forecast(here)];
    const span = duration(Math.min(RECENT_MS, momentMs - Math.max(range[0], strokes.missingUntilMs)));
    const where = nearest && `${kilometres(nearest.km)} ${compass(bearingDeg(here, nearest.stroke))}`;
    const coming = forecast && forecast.chance >= forecast.sources.model.approaching_from;
    const text = struck ? `Lightning ${where} of you` : coming && `Storm approaching you: ${percent(forecast.chance)} chance`;
    if (text) this.headline = { state: struck ? "warning" : "approaching", text, onclick: () => this.#zoom() };
    byId("my-place").dataset.state = this.headline?.state ?? (sees ? "mine" : "unknown");

    const unseen = sees === null ? "It is not known whether the network can see this place." : "The network cannot see this place now.";
    const chance = forecast && (sees || coming) && chanceLine(forecast.chance, !struck && coming && forecast.arrivalMs, RADIUS_KM);
    return [
      nearest && element("p", { class: "distance" }, where),
      nearest && small(`Nearest stroke of the last ${span}, ${duration(momentMs - nearest.stroke.timeMs)} ago`),
      !nearest && sees && element("p", {}, `No strokes located within ${NEAR_KM} km in the last ${span}`),
      claps.length > 0 && element("p", { id: "thunder" }, `Thunder in ${Math.ceil((claps[0].dueMs - momentMs) / 1000)} s`),
      chance || (sees && small("There is no forecast just now.")),
      !sees && caution(`${unseen} There may be lightning that is not shown.`),
    ];
  }

  #draw() {
    this.layer.clearLayers();
    if (!this.point) return;
    const centre = onMap(this.map, this.point);
    const ring = (/** @type {L.PathOptions} */ style) => L.circle(centre, { radius: 1000 * RADIUS_KM, ...style });
    addEdged(this.layer, ring, { className: "my-radius", weight: 1.5, fillOpacity: 0.05 });
    const name = element("span", { class: "name", "data-state": "mine" }, "My place");
    pin(centre, element("i", { class: "me" }), name).addTo(this.layer);
    thinNames(this.map);
  }
}
