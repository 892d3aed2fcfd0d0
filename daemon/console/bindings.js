// Which key runs which shortcut: the plugins' defaults, under the user's own choices.

/** @import { Plugin } from "./types.js" */
import { normalKey } from "./keys.js";
import { store } from "./store.js";

/** @typedef {Plugin["shortcuts"][number] & { plugin: string, bound: string }} Binding */

/** @param {string} plugin @param {string} id @returns {string} */
function slot(plugin, id) {
  return `replug.shortcut.1/${plugin}/${id}`;
}

/** @returns {Binding[]} */
export function bindings() {
  return [...store.plugins.values()].flatMap(({ name, shortcuts }) =>
    shortcuts.map((shortcut) => ({
      ...shortcut,
      plugin: name,
      bound: localStorage.getItem(slot(name, shortcut.id)) ?? normalKey(shortcut.key),
    })),
  );
}

/** @param {Binding} binding @param {string | null} key Null for its default. */
export function rebind({ plugin, id }, key) {
  if (key === null) localStorage.removeItem(slot(plugin, id));
  else localStorage.setItem(slot(plugin, id), key);
  store.onChange.forEach((listener) => listener());
}

/**
 * Of those on a key: the one for the active page, else one of that page's plugin, else the first.
 * @param {string | undefined} key @param {{ plugin: string, id: string }} [active] @returns {Binding | undefined}
 */
export function winner(key, active) {
  const rank = (/** @type {Binding} */ { plugin, page }) =>
    plugin !== active?.plugin ? 0 : page === active.id ? 2 : 1;
  return bindings()
    .filter(({ bound }) => bound === key)
    .sort((a, b) => rank(b) - rank(a))[0];
}
