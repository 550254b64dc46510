// What the browser keeps between visits. Some browsers refuse storage, and the page works without it.

export function recall(/** @type {"place" | "utc"} */ name) {
  try {
    return JSON.parse(localStorage.getItem(`sferic.${name}`) ?? "null");
  } catch {
    return null;
  }
}

/** Null forgets it. */
export function remember(/** @type {"place" | "utc"} */ name, /** @type {unknown} */ value) {
  try {
    if (value === null) localStorage.removeItem(`sferic.${name}`);
    else localStorage.setItem(`sferic.${name}`, JSON.stringify(value));
  } catch {
    // It then lasts for this visit only.
  }
}
