// Which strokes are shown. The form's fields have the names and meanings of the API's parameters.

import { readQuery, writeQuery } from "./address.js";
import { byId, fill } from "./dom.js";

export class Filter {
  #form = byId("filter");
  #fields = /** @type {HTMLInputElement[]} */ ([...this.#form.elements]).filter((field) => field.name);
  /** The fields that are set. @type {FilterParameters} */
  parameters = {};

  constructor(/** @type {() => void} */ onChange) {
    for (const field of this.#fields) field.value = readQuery(field.name) ?? "";
    this.#read();
    const changed = (this.#form.oninput = () => {
      this.#read();
      onChange();
    });
    this.#form.onreset = () => setTimeout(changed); // the fields are cleared after the event
    this.#form.onsubmit = (event) => event.preventDefault();
  }

  get isSet() {
    return Object.keys(this.parameters).length > 0;
  }

  /** A stroke whose type or current is unknown passes no test of it. */
  apply(/** @type {Stroke[]} */ strokes) {
    if (!this.isSet) return strokes;
    const { type, polarity, min_current_ka: leastKa } = this.parameters;
    const sign = polarity === "positive" ? 1 : -1;
    return strokes.filter(
      (stroke) =>
        (!type || stroke.type === type) &&
        (!polarity || stroke.currentKa * sign > 0) &&
        (!leastKa || Math.abs(stroke.currentKa) >= Number(leastKa)),
    );
  }

  #read() {
    const values = this.#fields.map((field) => [field.name, field.validity.valid && Number(field.value) !== 0 && field.value]);
    writeQuery(Object.fromEntries(values));
    this.parameters = Object.fromEntries(values.filter(([, value]) => value));
    const summary = fill(byId("filter-menu").firstElementChild, this.isSet ? "Filter on" : "Filter");
    summary.classList.toggle("on", this.isSet);
  }
}
