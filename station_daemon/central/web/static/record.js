// The forecast's record: how its own past chances turned out.

import { byId, element, fill, small } from "./dom.js";
import { count, number, signed } from "./words.js";

const CLEAR_SKILL = 0.03; // a smaller one is within the luck of a day

function verdict(/** @type {number | null} */ skill) {
  if (skill === null) return "Too early to judge";
  return `${Math.abs(skill) < CLEAR_SKILL ? "About as good as" : skill > 0 ? "Better than" : "Worse than"} a range ring`;
}

function table(/** @type {Band[]} */ bands) {
  /** @param {"th" | "td"} tag @param {string[]} texts */
  const row = (tag, texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, text)));
  const rows = bands.map(({ from, to, cases, mean_chance: chance, came_true: cameTrue }) => {
    const shares = [chance, cameTrue].map((share) => (share === null ? "–" : `${number(100 * share)}%`));
    return row("td", [`${number(100 * from)} to ${number(100 * to)}%`, number(cases), ...shares]);
  });
  return element("table", {}, row("th", ["Chances", "Cases", "Forecast", "Came true"]), ...rows);
}

export function showRecord(/** @type {ForecastRecord | undefined} */ record) {
  byId("record-section").hidden = !record?.cases;
  if (!record?.cases) return;
  const { first_day: first, last_day: last, cases, skill, bands } = record;
  fill(byId("record-verdict"), element("b", {}, verdict(skill)), ` · ${count(cases, "case")}`);
  fill(
    byId("record"),
    table(bands),
    small(`Central checked these chances at points of its own near the lightning, ${first === last ? `on ${first}` : `from ${first} to ${last}`}.`),
    skill !== null && small(`A range ring goes by the distance to the nearest stroke alone. The skill against it is ${signed(skill, 2)}, where 0 is as good and 1 is perfect.`),
  );
}
