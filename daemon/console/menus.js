// The menu bar, merged from every plugin's entries.

/** @import { Plugin } from "./types.js" */
import { runAction } from "./commands.js";
import { byId, h, redraw } from "./dom.js";
import { store } from "./store.js";

/** @typedef {Plugin["menus"][number] & { plugin: string }} Entry */

const bar = byId("menus");

/** @param {Node | null} [except] What lies around this stays open. */
function close(except = null) {
  for (const menu of bar.querySelectorAll("details")) menu.open &&= menu.contains(except);
}

/** @param {Entry} entry @param {Entry[]} all @param {Set<Entry>} placed @returns {HTMLElement | false} */
function draw(entry, all, placed) {
  if (placed.has(entry)) return false;
  if (entry.command) {
    placed.add(entry);
    const click = () => {
      close();
      runAction(entry.plugin, entry);
    };
    return h("button", { click }, entry.caption);
  }
  // Plugins that declare a menu with the same id share it.
  all
    .filter((other) => !other.command && other.id === entry.id)
    .forEach((same) => placed.add(same));
  const items = all
    .filter(({ parent }) => parent === entry.id)
    .map((child) => draw(child, all, placed));
  return h(
    "details",
    {},
    h("summary", {}, entry.caption),
    h("ul", {}, ...items.map((item) => item && h("li", {}, item))),
  );
}

export function updateMenus() {
  const all = [...store.plugins.values()].flatMap(({ name, menus }) =>
    menus.map((entry) => ({ ...entry, plugin: name })),
  );
  redraw(bar, all, () => {
    all.sort((a, b) => a.order - b.order);
    const placed = new Set();
    // An entry whose parent is missing, or is its own descendant, goes into the bar itself.
    const isTop = (/** @type {Entry} */ entry) =>
      !all.some((other) => !other.command && other.id === entry.parent);
    return [...all.filter(isTop), ...all].map((entry) => draw(entry, all, placed));
  });
}

document.addEventListener("click", ({ target }) => close(target instanceof Node ? target : null));
addEventListener("blur", () => close());
bar.addEventListener("keydown", (event) => {
  const stops = [...bar.querySelectorAll("summary, button")].filter((stop) =>
    stop.checkVisibility(),
  );
  const at = stops.findIndex((stop) => stop === document.activeElement);
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  const next =
    event.key === "Escape"
      ? bar.querySelector(":scope > details[open] > summary")
      : step && stops.at((at + step) % stops.length);
  if (next instanceof HTMLElement) {
    event.preventDefault();
    next.focus();
    close(step ? next : null);
  }
});
