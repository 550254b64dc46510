// What central answers on the routes under /map/, as far as the page reads it.
// tests/central/web/test_with_central.py holds these types to a real central's answers.

/** RFC 3339 text in UTC. */
type Time = string;
type LatLon = [lat: number, lon: number];
type Unknown<Fields> = { [Name in keyof Fields]: null };

interface Point {
  lat: number;
  lon: number;
}

/** Each route's query and answer. */
interface Routes {
  "map/basemap": { query: never; answer: Basemap };
  "map/changes": { query: { after: number }; answer: Changes };
  "map/counts": { query: { from: Time; to: Time }; answer: Counts };
  "map/forecast": { query: never; answer: Forecast | null };
  "map/network": { query: never; answer: NetworkAnswer };
  "map/overlays": { query: never; answer: Overlays };
  "map/recent": { query: { minutes: number }; answer: StrokesOfRange };
  "map/settings": { query: never; answer: Settings };
  "map/stroke": { query: { key: number }; answer: WholeStroke };
  "map/view": { query: { from: Time; to: Time }; answer: StrokesOfRange };
}

interface Settings {
  tile_url: string | null;
  tile_attribution: string;
  credit: string;
}

/** A path is steps in longitude and latitude by turns. */
interface Basemap extends Record<"land" | "lakes" | "rivers" | "borders", number[][]> {
  steps_per_degree: number;
  towns: [name: string, lat: number, lon: number, rank: number][];
}

/** Strokes as columns. `type` is an index into `types`. */
interface Dots {
  origin: Time;
  key: number[];
  offset_ms: number[];
  lat: number[];
  lon: number[];
  current_ka: (number | null)[];
  current_assumed: (0 | 1)[];
  ambiguous: (0 | 1)[];
  type: number[];
  types: (StrokeType | "")[];
}

interface StrokesOfRange {
  dots: Dots;
  partial: boolean;
  limit: number;
  last_change: number;
  newest: Time | null;
}

interface Changes {
  dots: Dots;
  retracted: number[];
  last_change: number;
  reload: boolean;
}

interface Counts {
  start: Time;
  bar_minutes: number;
  strokes: number[];
}

type StrokeType = "ground" | "cloud";

interface StationPick {
  station: string;
  phase: "ground" | "sky";
  residual_ns: number | null;
  sigma_ns: number | null;
}

interface SecondSolution {
  alt_lat: number;
  alt_lon: number;
  alt_time: Time;
}

/** On a public map a stroke may be `ambiguous` with its second solution unknown. */
type WholeStroke = (SecondSolution | Unknown<SecondSolution>) & Point & {
  id: string;
  revision: number;
  time: Time;
  stations: number;
  semi_major_m: number | null;
  semi_minor_m: number | null;
  azimuth_deg: number | null;
  chi2: number | null;
  ambiguous: boolean;
  peak_current_ka: number | null;
  current_assumed: boolean;
  type: StrokeType | null;
  probability: number | null;
  picks: StationPick[];
};

interface NetworkAnswer {
  time: Time;
  source: "live" | "simulated" | "replay";
  public: boolean;
  problem: string | null;
  clock_fault: string | null;
  stations_up: number;
  seconds_to_locate: number;
  stations: Station[];
  places: Place[];
}

type Station = (Point | Unknown<Point>) & {
  station: string;
  state: "up" | "attention" | "down" | "unknown";
  advice: string[];
  faults: string[];
  last_heard: Time | null;
  triggers_per_s: number | null;
  delay_ns: number | null;
  delay_sigma_ns: number | null;
  gain: number | null;
  loop_azimuth_deg: number | null;
  polarity: "normal" | "inverted" | "turns" | "contradicted" | null;
  clock: string | null;
  clock_sigma_ns: number | null;
  satellites: number | null;
  backlog_triggers: number | null;
  dropped: Record<string, number> | null;
  driver: string | null;
  version: string | null;
};

interface Warned {
  state: "warning";
  strokes: number;
  nearest_km: number;
  bearing_deg: number;
  last_stroke: Time;
}

type Place = (Warned | { state: "all_clear" | "unknown" }) & Point & {
  id: string;
  name: string;
  radius_km: number;
  all_clear_minutes: number;
  all_clear_at: Time | null;
  reason: string | null;
  detection: number | null;
  chance: number | null;
  arrival: Time | null;
  approaching: boolean;
};

interface Overlays {
  cells: Cell[];
  record: ForecastRecord;
  doubtful: DoubtfulStroke[];
  visible: LatLon[][] | null;
}

interface ForecastRecord {
  first_day: string | null;
  last_day: string | null;
  cases: number;
  skill: number | null;
  bands: Band[];
}

interface Band {
  from: number;
  to: number;
  cases: number;
  mean_chance: number | null;
  came_true: number | null;
}

interface Cell extends Point {
  outline: LatLon[];
  track: LatLon[];
  ahead: LatLon[];
  speed_km_h: number | null;
  heading_deg: number | null;
  trend: "new" | "growing" | "steady" | "fading";
  strokes_per_min: number;
  weight: number;
}

interface DoubtfulStroke extends Point {
  time: Time;
  semi_major_m: number | null;
}

interface Forecast {
  time: Time;
  model: {
    spread_km: number;
    falloff: number;
    scale: number;
    power: number;
    overhead: number;
    cover_gain: number;
    reach_km: number;
    taper_km: number;
    ahead_min: number;
    timed_from: number;
    fitted_radius_km: number;
    radius_power: number;
    approaching_from: number;
  };
  leads_min: number[];
  sources: [lat: number, lon: number, weight: number, eastKmH: number, northKmH: number][];
}
