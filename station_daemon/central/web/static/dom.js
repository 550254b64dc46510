// Strings given here become text nodes, never markup: names and messages come from stations.

/** @template {keyof Elements} Id @param {Id} id */
export const byId = (id) => /** @type {Elements[Id]} */ (document.getElementById(id));
export const contextOf = (/** @type {HTMLCanvasElement} */ canvas) => /** @type {Context} */ (canvas.getContext("2d"));

/** @template {keyof HTMLElementTagNameMap} Tag @param {Tag} tag @param {Attributes} attributes @param {...Child} children */
export function element(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  return fill(node, ...children);
}

/** Replaces a node's children unless they are the same, which would spoil a selection or a click under way.
 * @template {Element} Parent @param {Parent} node @param {...Child} children */
export function fill(node, ...children) {
  const fresh = /** @type {Element} */ (node.cloneNode());
  fresh.append(...children.filter(Boolean));
  if (!fresh.isEqualNode(node)) node.replaceChildren(...fresh.childNodes);
  return node;
}

export const small = (/** @type {string} */ text) => element("p", { class: "small" }, text);
export const caution = (/** @type {string} */ text) => element("p", { class: "caution" }, text);
/** @param {string} label @param {() => void} onclick */
export const button = (label, onclick) => Object.assign(element("button", { type: "button" }, label), { onclick });

/** A list of [term, value] pairs, without those that have no value. */
export function facts(/** @type {Child[][]} */ pairs) {
  const known = pairs.filter(([, value]) => value);
  return element("dl", {}, ...known.flatMap(([term, value]) => [element("dt", {}, term), element("dd", {}, value)]));
}

/** Puts just these nodes in a parent, leaving alone those already in place. */
export function arrange(/** @type {Element} */ parent, /** @type {Element[]} */ nodes) {
  nodes.forEach((node, index) => {
    if (parent.children[index] !== node) parent.insertBefore(node, parent.children[index] ?? null);
  });
  while (parent.children.length > nodes.length) parent.lastChild?.remove();
}
