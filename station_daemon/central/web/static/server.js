// Requests to central, and its clock: the viewer's own may be wrong.

import { parseTime } from "./times.js";

const TRUSTED_MS = 60_000;

let clockOffsetMs = Date.now() - performance.now();

export const nowMs = () => performance.now() + clockOffsetMs;
export const pause = (/** @type {number} */ ms) => new Promise((resolve) => setTimeout(resolve, ms));

export function setClock(/** @type {Time} */ text) {
  const offsetMs = parseTime(text) - performance.now();
  // A slow answer makes the server look behind, so small steps back are not followed.
  if (offsetMs > clockOffsetMs || offsetMs < clockOffsetMs - 3000) clockOffsetMs = offsetMs;
}

/** The answer's JSON. A failure is an Error in plain words, with the HTTP `status` if there was one.
 * @type {Get} */
export async function get(path, parameters, timeoutMs = 8000) {
  let response, body;
  try {
    const query = new URLSearchParams(Object.entries(parameters ?? {})).toString();
    response = await fetch(query ? `${path}?${query}` : path, { signal: AbortSignal.timeout(timeoutMs) });
    body = await response.json();
  } catch {
    throw new Error("central does not answer");
  }
  if (!response.ok) throw Object.assign(new Error(body.error ?? "central refuses"), { status: response.status });
  return body;
}

/** For a large answer over a poor link. @type {Get} */
export const getPatiently = (path, parameters) => get(path, parameters, 60_000);

/** @type {Get} */
export async function getUntilAnswered(path) {
  for (;;) {
    try {
      return await getPatiently(path);
    } catch {
      await pause(2000);
    }
  }
}

/** An answer that is fetched again while somebody keeps asking for it. @template {keyof Routes} Path */
export class Polled {
  /** @type {Routes[Path]["answer"] | null} */ #answer = null;
  #askedMs = -Infinity;
  #answeredMs = -Infinity;

  constructor(/** @type {Path} */ path, /** @type {number} */ everyMs) {
    this.path = path;
    this.everyMs = everyMs;
  }

  /** The last answer, or null if that is too old to trust. `onAnswer()` is called when a newer one has come. */
  latest(/** @type {() => void} */ onAnswer) {
    if (performance.now() - this.#askedMs >= this.everyMs) {
      this.#askedMs = Infinity;
      getPatiently(this.path)
        .then((answer) => ([this.#answer, this.#answeredMs] = [answer, performance.now()]))
        .catch(() => null)
        .then(() => {
          this.#askedMs = performance.now();
          onAnswer();
        });
    }
    return performance.now() - this.#answeredMs < TRUSTED_MS ? this.#answer : null;
  }
}
