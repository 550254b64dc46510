// Numbers as people read them.

const COMPASS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW".split(" ");
const FORMATS = [0, 1, 2].map((decimals) => new Intl.NumberFormat("en", { maximumFractionDigits: decimals }));
export const number = (/** @type {number} */ value, decimals = 0) => FORMATS[decimals].format(value);
export const count = (/** @type {number} */ value, /** @type {string} */ noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
/** @param {number} value */
export const signed = (value, decimals = 0) => (Number(value.toFixed(decimals)) < 0 ? "−" : "+") + number(Math.abs(value), decimals);
export const percent = (/** @type {number} */ share) => (share < 0.01 ? "under 1%" : share > 0.99 ? "over 99%" : `${number(100 * share)}%`);
export const kilometres = (/** @type {number} */ km) => `${number(km, km < 20 ? 1 : 0)} km`;
/** @template Value @param {Value | null | undefined} value */
export const isKnown = (value) => value !== null && value !== undefined;
export const length = (/** @type {number} */ m) => (m < 1000 ? `${number(m, m < 10 ? 1 : 0)} m` : `${number(m / 1000, 1)} km`);
export const compass = (/** @type {number} */ degrees) => COMPASS[Math.round(degrees / 22.5) % 16];
export const capital = (/** @type {string} */ text) => text[0].toUpperCase() + text.slice(1);
export const sentence = (/** @type {string} */ text) => capital(text) + (/[.!?]$/.test(text) ? "" : ".");

export function duration(/** @type {number} */ ms) {
  const seconds = Math.max(0, ms / 1000);
  if (seconds < 60) return `${Math.floor(seconds)} s`;
  if (seconds < 3600) return `${number(seconds / 60, seconds < 180 ? 1 : 0)} min`;
  return seconds < 48 * 3600 ? `${number(seconds / 3600, 1)} h` : `${number(seconds / 86400, 1)} days`;
}

/** @param {number} lat @param {number} decimals */
export const latitude = (lat, decimals) => `${Math.abs(lat).toFixed(decimals)}°${lat < 0 ? "S" : "N"}`;
/** @param {number} lon @param {number} decimals */
export const longitude = (lon, decimals) => `${Math.abs(lon).toFixed(decimals)}°${lon < 0 ? "W" : "E"}`;
/** @param {number} lat @param {number} lon */
export const position = (lat, lon, decimals = 4) => `${latitude(lat, decimals)} ${longitude(lon, decimals)}`;
