// Builds elements. A string always becomes a text node: nothing in the console parses HTML.

/** @import { Plugin } from "./types.js" */
/** @typedef {Node | string | null | undefined | false} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | boolean | ((event: Event) => unknown)>} [attributes] A function listens for that event.
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  fill(element, ...children);
  return element;
}

/** @param {Element} element @param {...Child} children */
export function fill(element, ...children) {
  element.replaceChildren(...children.flatMap((child) => (child ? [child] : [])));
}

/** @type {WeakMap<Element, string>} */
const drawn = new WeakMap();

/**
 * Fills an element again only if what it shows has changed, which keeps focus, typing and selection.
 * @param {Element} element @param {unknown} basis @param {() => Child[]} draw
 */
export function redraw(element, basis, draw) {
  const key = JSON.stringify(basis ?? null);
  if (drawn.get(element) === key) return;
  drawn.set(element, key);
  fill(element, ...draw());
}

/** @param {string} id @returns {HTMLElement} */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {Element} within @param {string} selector @returns {boolean} Whether anything matched. */
export function focus(within, selector) {
  const found = within.querySelector(selector);
  if (found instanceof HTMLElement) found.focus();
  return found !== null;
}

/** @param {string} text @param {boolean} [isError] */
export function toast(text, isError = false) {
  const note = h("div", { class: isError ? "card alarm" : "card" }, text.slice(0, 300));
  byId("toasts").append(note);
  while (byId("toasts").childElementCount > 4) byId("toasts").firstElementChild?.remove();
  setTimeout(() => note.remove(), isError ? 8000 : 3000);
}

/** @type {Record<string, string[]>} */
const TONES = {
  good: ["ready", "add", "update", "current", "live"],
  bad: ["failing", "down", "failed", "skipped", "crashed", "drift", "reconnecting"],
  busy: ["building", "pending", "starting", "warning"],
};

/** @param {string} state @returns {HTMLElement} */
export function badge(state) {
  const tone = Object.keys(TONES).find((name) => TONES[name].includes(state)) ?? "";
  return h("span", { class: `badge ${tone}` }, state);
}

/** An image element runs no script, not even an SVG's. @param {Plugin} plugin @returns {HTMLElement} */
export function icon({ icon, name }) {
  const picture = icon?.startsWith("data:image/") && h("img", { src: icon, alt: "" });
  return h(
    "span",
    { class: "icon", "aria-hidden": "true" },
    picture || icon || name[0].toUpperCase(),
  );
}

let fields = 0;

/**
 * A labelled control, with a place for its error.
 * @param {Child} label @param {HTMLElement} control @param {Child} [hint] @param {Child} [beside]
 * @returns {{ element: HTMLElement, complain: (message: string) => void }}
 */
export function field(label, control, hint, beside) {
  control.id = `field-${++fields}`;
  const error = h("small", { class: "error", id: `${control.id}-error`, role: "alert" });
  control.setAttribute("aria-describedby", error.id);
  const right = h(
    "div",
    {},
    h("div", { class: "row" }, control, beside),
    error,
    hint && h("small", { class: "muted" }, hint),
  );
  return {
    element: h("div", { class: "field" }, h("label", { for: control.id }, label), right),
    complain(message) {
      error.textContent = message;
      control.setAttribute("aria-invalid", String(message !== ""));
    },
  };
}

/** @param {(string | HTMLElement)[]} headings @param {HTMLElement} body @returns {HTMLElement} */
export function table(headings, body) {
  const cells = headings.map((heading) =>
    typeof heading === "string" ? h("th", {}, heading) : heading,
  );
  return h(
    "div",
    { class: "card flush" },
    h("table", {}, h("thead", {}, h("tr", {}, ...cells)), body),
  );
}

/** @param {...string} parts @returns {string} */
export function link(...parts) {
  return `#/${parts.map(encodeURIComponent).join("/")}`;
}
