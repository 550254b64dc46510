// Numbers and times as people read them. Times are UTC throughout.

export const MINUTE_MS = 60_000;
const COMPASS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW".split(" ");

export const isoTime = (ms) => new Date(ms).toISOString();
export const parseTime = (text) => Date.parse(text.replace(/(\.\d{3})\d+/, "$1"));
export const date = (ms) => isoTime(ms).slice(0, 10);
export const hourMinute = (ms) => isoTime(ms).slice(11, 16);
export const timeOfDay = (ms) => isoTime(ms).slice(11, 19);

const FORMATS = [0, 1, 2].map((decimals) => new Intl.NumberFormat("en", { maximumFractionDigits: decimals }));
export const number = (value, decimals = 0) => FORMATS[decimals].format(value);
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
export const signed = (value) => (Math.round(value) < 0 ? "−" : "+") + number(Math.abs(value));
export const length = (m) => (m < 1000 ? `${number(m, m < 10 ? 1 : 0)} m` : `${number(m / 1000, 1)} km`);
export const compass = (degrees) => COMPASS[Math.round(degrees / 22.5) % 16];
export const sentence = (text) => text[0].toUpperCase() + text.slice(1) + (/[.!?]$/.test(text) ? "" : ".");

export function duration(ms) {
  const seconds = Math.max(0, ms / 1000);
  if (seconds < 60) return `${Math.floor(seconds)} s`;
  if (seconds < 3600) return `${number(seconds / 60, seconds < 180 ? 1 : 0)} min`;
  return seconds < 48 * 3600 ? `${number(seconds / 3600, 1)} h` : `${number(seconds / 86400, 1)} days`;
}

export function position(lat, lon) {
  return `${Math.abs(lat).toFixed(4)}°${lat < 0 ? "S" : "N"} ${Math.abs(lon).toFixed(4)}°${lon < 0 ? "W" : "E"}`;
}
