// Says what the map is showing, when it cannot be trusted, and what is most urgent.

import { byId, element, fill } from "./dom.js";
import { date, timeOfDay, zoneName } from "./times.js";
import { count, duration, number, sentence } from "./words.js";

const FEED_WORDS = { connecting: "Connecting", live: "Live", replay: "Replay", down: "Feed down" };
const SOURCE_WORDS = { live: "", simulated: "Simulated", replay: "Replay" };
const BEHIND_S = 60;

function notice(/** @type {View} */ view, /** @type {StrokeCounts} */ { held, shown }, /** @type {NetworkSight} */ network) {
  const { missingUntilMs } = view.strokes;
  if (missingUntilMs >= view.range[0]) {
    const day = date(missingUntilMs) === date(view.momentMs) ? "" : `${date(missingUntilMs)} `;
    const since = `${day}${timeOfDay(missingUntilMs)} ${zoneName(missingUntilMs)}`;
    return `Only part of this range is drawn: the newest ${number(held)} strokes, since ${since}. The chart counts all.`;
  }
  if (view.isLive && network.source === "replay") {
    if (!held) return "Waiting for the replay's first stroke.";
    if (network.problem) return "The replay has paused or ended.";
  } else if (view.isLive && network.seconds_to_locate > BEHIND_S) {
    return `Central is catching up: ${duration(network.seconds_to_locate * 1000)} of data is still to be located.`;
  } else if (network.seesNothing) {
    return "The network cannot be relied on anywhere just now. There may be lightning that is not shown.";
  }
  if (held) return !shown && `The filter hides all of ${count(held, "stroke")}.`;
  if (!view.isLive) return "No strokes are stored up to this moment. The network may not have been listening.";
  return !network.clock_fault && `${count(network.stations_up, "station")} listening. No strokes located in the last ${duration(view.spanMs)}.`;
}

function showFeed(/** @type {View} */ view, /** @type {Network} */ network, /** @type {string | Nothing} */ problem) {
  const feed = problem ? "down" : !view.loaded ? "connecting" : view.isLive ? "live" : "replay";
  Object.assign(document.body.dataset, { feed, source: network.source, time: view.isLive ? "present" : "past" });
  const source = SOURCE_WORDS[network.source];
  const simulatedPast = feed === "replay" && network.source === "simulated" && "Simulated replay";
  fill(byId("feed"), (feed === "live" && source) || simulatedPast || FEED_WORDS[feed]);

  const meaning = view.isLive ? "There may be lightning that is not shown." : "The replay cannot be loaded.";
  const [title, text] = problem ? ["Feed down", `${sentence(problem)} ${meaning}`] : ["Loading strokes", ""];
  byId("alarm").hidden = feed === "live" || feed === "replay";
  fill(byId("alarm"), element("strong", {}, title), element("span", {}, text));
}

function showClock(/** @type {View} */ { isLive, momentMs }, /** @type {Network} */ network) {
  const day = element("span", { class: isLive && network.source !== "replay" ? "today" : "" }, `${date(momentMs)} `);
  fill(byId("clock"), day, timeOfDay(momentMs), " ", element("span", { class: "zone" }, zoneName(momentMs)));
}

/** `strokes` counts those `held` for the view and those `shown` after the filter.
 * @param {View} view @param {StrokeCounts} strokes @param {NetworkSight} network @param {Headline | null} headline */
export function showStatus(view, strokes, network, headline) {
  // When a replayed file runs out its stations fall silent, and no lightning is missed.
  const blind = view.isLive && (network.source !== "replay" || !network.answered) && network.problem;
  const problem = blind || view.problem;
  showFeed(view, network, problem);
  showClock(view, network);

  const clockFault = view.isLive && network.clock_fault;
  fill(byId("clock-fault"), clockFault && sentence(clockFault)).hidden = !clockFault;

  const partial = view.strokes.missingUntilMs >= view.range[0];
  const text = view.loaded && (partial || !problem) && notice(view, strokes, network);
  Object.assign(fill(byId("notice"), text), { hidden: !text, className: partial ? "partial" : "" });
  const span = view.isLive && !partial ? `in the last ${duration(view.spanMs)}` : "shown";
  const some = strokes.shown < strokes.held ? `${number(strokes.shown)} of ` : "";
  fill(byId("total"), view.loaded && `${some}${count(strokes.held, "stroke")} ${span}`);

  Object.assign(fill(byId("headline"), headline?.text), { hidden: !headline, onclick: headline?.onclick });
  byId("headline").dataset.state = headline?.state ?? "";
  const urgent = [problem && "Feed down", headline && headline.state !== "unknown" && headline.text];
  document.title = [...urgent, SOURCE_WORDS[network.source], "Sferic"].filter(Boolean).join(" · ");
}
