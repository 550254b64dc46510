// Says what the map is showing, and when it cannot be trusted.

import { RAMP_CSS, oldestAgeMs } from "./ages.js";
import { byId, element, fill } from "./dom.js";
import { count, date, duration, number, sentence, timeOfDay } from "./words.js";

const FEED_WORDS = { connecting: "Connecting", live: "Live", replay: "Replay", down: "Feed down" };
const BEHIND_S = 60;

function notice(view, shown, network) {
  const { missingUntilMs } = view.strokes;
  if (missingUntilMs >= view.range[0]) {
    const day = date(missingUntilMs) === date(view.momentMs) ? "" : `${date(missingUntilMs)} `;
    const since = `${day}${timeOfDay(missingUntilMs)} UTC`;
    return `Only part of this range is drawn: the newest ${number(shown)} strokes, since ${since}. The chart counts all.`;
  }
  if (view.isLive && network?.seconds_to_locate > BEHIND_S) {
    return `Central is catching up: ${duration(network.seconds_to_locate * 1000)} of data is still to be located.`;
  }
  if (shown) return null;
  if (!view.isLive) return "No strokes are stored up to this moment. The network may not have been listening.";
  return `${count(network.stations_up, "station")} listening. No strokes located in the last ${duration(view.spanMs)}.`;
}

function showAlarm(feed, view, problem) {
  const meaning = view.isLive ? "There may be lightning that is not shown." : "The replay cannot be loaded.";
  const [title, text] = problem ? ["Feed down", `${sentence(problem)} ${meaning}`] : ["Loading strokes", ""];
  byId("alarm").hidden = feed === "live" || feed === "replay";
  fill(byId("alarm"), element("strong", {}, title), element("span", {}, text));
}

function showTimes(view) {
  const dateText = element("span", { class: view.isLive ? "date" : "" }, `${date(view.momentMs)} `);
  fill(byId("clock"), dateText, timeOfDay(view.momentMs), element("span", {}, " UTC"));
  const ages = [view.isLive ? "now" : "0", duration(oldestAgeMs(view) / 4), `${duration(oldestAgeMs(view))} old`];
  fill(byId("ages"), ...ages.map((age) => element("span", {}, age)));
  byId("ramp").style.background = RAMP_CSS;
}

/** `shown` counts the strokes drawn, and `network` is central's state. */
export function showStatus(view, shown, network) {
  const problem = view.isLive ? (network.problem ?? view.problem) : view.problem;
  const feed = problem ? "down" : !view.loaded ? "connecting" : view.isLive ? "live" : "replay";
  document.body.dataset.feed = feed;
  fill(byId("feed"), FEED_WORDS[feed]);
  showAlarm(feed, view, problem);
  showTimes(view);

  const partial = view.strokes.missingUntilMs >= view.range[0];
  const text = view.loaded && (partial || !problem) && notice(view, shown, network);
  Object.assign(fill(byId("notice"), text), { hidden: !text, className: partial ? "partial" : "" });
  const span = view.isLive && !partial ? `in the last ${duration(view.spanMs)}` : "shown";
  fill(byId("total"), view.loaded && `${count(shown, "stroke")} ${span}`);

  const warned = network.places.filter((place) => place.state === "warning").map((place) => place.name);
  document.title = `${problem ? "Feed down · " : warned.length ? `Warning: ${warned.join(", ")} · ` : ""}Sferic`;
}
