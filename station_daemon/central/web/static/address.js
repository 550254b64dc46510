// The time that the page's address asks for: ?minutes=20, or ?from=...&to=...

const DEFAULT_MINUTES = 60;
const MAX_MINUTES = 7 * 1440;

export const parseUtc = (text) => Date.parse(/T[\d:.]+$/.test(text) ? `${text}Z` : text);
export const isRange = ([startMs, endMs]) => startMs >= 0 && startMs < endMs && endMs < Date.UTC(2250, 0);

/** `range` is null for the live view. */
export function readAddress() {
  const given = new URLSearchParams(location.search);
  const [range, minutes] = [[given.get("from"), given.get("to")].map(parseUtc), Math.round(given.get("minutes"))];
  return { range: isRange(range) ? range : null, minutes: minutes >= 1 ? Math.min(minutes, MAX_MINUTES) : DEFAULT_MINUTES };
}

export function writeAddress({ range, minutes }) {
  const [from, to] = (range ?? []).map((ms) => new Date(ms).toISOString().replace(".000", ""));
  const query = range ? `?from=${from}&to=${to}` : minutes === DEFAULT_MINUTES ? "" : `?minutes=${minutes}`;
  history.replaceState(null, "", location.pathname + query + location.hash);
}
