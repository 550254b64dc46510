// Geometry on a sphere, whose distances are within 0.6% of WGS84's. `x` and `y` are Web Mercator, from 0 to 1 across the world.

const RADIANS = Math.PI / 180;
const EARTH_RADIUS_KM = 6371.0088;
const MAX_LAT = 85.0511;

export const mercatorX = (/** @type {number} */ lon) => lon / 360 + 0.5;

export function mercatorY(/** @type {number} */ lat) {
  return 0.5 - Math.atanh(Math.sin(Math.max(-MAX_LAT, Math.min(MAX_LAT, lat)) * RADIANS)) / (2 * Math.PI);
}

/** The same meridian, on the copy of the world nearest to `centreLon`. @param {number} lon @param {number} centreLon */
export const lonNear = (lon, centreLon) => lon - 360 * Math.round((lon - centreLon) / 360);

/** The smallest box round some points, across the date line where that is smaller. */
export function boundsOf(/** @type {Point[]} */ points) {
  const lons = points.map((point) => point.lon).sort((a, b) => a - b);
  const gaps = lons.map((lon, index) => lon - (index ? lons[index - 1] : lons[lons.length - 1] - 360));
  const west = lons[gaps.indexOf(Math.max(...gaps))];
  return L.latLngBounds(points.map(({ lat, lon }) => [lat, lon < west ? lon + 360 : lon]));
}

/** @type {(start: Point, bearingRad: number, km: number) => LatLon} */
function destination({ lat, lon }, bearing, km) {
  const [from, arc] = [lat * RADIANS, km / EARTH_RADIUS_KM];
  const sine = Math.sin(from) * Math.cos(arc) + Math.cos(from) * Math.sin(arc) * Math.cos(bearing);
  const east = Math.atan2(Math.sin(bearing) * Math.sin(arc) * Math.cos(from), Math.cos(arc) - Math.sin(from) * sine);
  return [Math.asin(sine) / RADIANS, lon + east / RADIANS];
}

/** The outline of an ellipse whose long axis lies `azimuthDeg` clockwise from north.
 * @param {Point} centre @param {number} semiMajorM @param {number} semiMinorM @param {number} azimuthDeg */
export function ellipse(centre, semiMajorM, semiMinorM, azimuthDeg) {
  return Array.from({ length: 72 }, (_, step) => {
    const [along, across] = [semiMajorM * Math.cos(step * 5 * RADIANS), semiMinorM * Math.sin(step * 5 * RADIANS)];
    return destination(centre, azimuthDeg * RADIANS + Math.atan2(across, along), Math.hypot(along, across) / 1000);
  });
}

/** The straight line to a point, along the east, north and up of the point that it starts from. */
export function offsetKm(/** @type {Point} */ from, /** @type {Point} */ to) {
  const [a, b, turn] = [from.lat * RADIANS, to.lat * RADIANS, (to.lon - from.lon) * RADIANS];
  const north = Math.cos(a) * Math.sin(b) - Math.sin(a) * Math.cos(b) * Math.cos(turn);
  const up = Math.sin(a) * Math.sin(b) + Math.cos(a) * Math.cos(b) * Math.cos(turn) - 1;
  return [EARTH_RADIUS_KM * Math.cos(b) * Math.sin(turn), EARTH_RADIUS_KM * north, EARTH_RADIUS_KM * up];
}

export function distanceKm(/** @type {Point} */ from, /** @type {Point} */ to) {
  const [east, north, up] = offsetKm(from, to);
  return EARTH_RADIUS_KM * Math.atan2(Math.hypot(east, north), EARTH_RADIUS_KM + up);
}

/** Clockwise from north, from 0 to 360. */
export function bearingDeg(/** @type {Point} */ from, /** @type {Point} */ to) {
  const [east, north] = offsetKm(from, to);
  return (Math.atan2(east, north) / RADIANS + 360) % 360;
}

/** Points along the great circle between two points, with longitudes running on from the first. */
export function greatCircle(/** @type {Point} */ from, /** @type {Point} */ to) {
  const [bearing, km] = [bearingDeg(from, to) * RADIANS, distanceKm(from, to)];
  return Array.from({ length: 25 }, (_, step) => destination(from, bearing, (km * step) / 24));
}
