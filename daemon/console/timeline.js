// The events that this console has seen.

/** @import { Moment, View } from "./types.js" */
import { badge, h, link, table } from "./dom.js";
import { clock } from "./format.js";
import { store } from "./store.js";

/** @param {Moment} moment @returns {HTMLElement} */
function row({ time, type, name, detail }) {
  const plugin = h("td", { class: "tight" }, h("a", { href: link("plugins", name) }, name));
  return h(
    "tr",
    {},
    h("td", { class: "tight muted" }, clock(time)),
    h("td", {}, badge(type)),
    plugin,
    h("td", { class: "wide" }, detail),
  );
}

/** @returns {View} */
export function timelineView() {
  const body = h("tbody");
  /** @type {Moment | undefined} */
  let newest;

  function update() {
    const known = newest ? store.timeline.indexOf(newest) : -1;
    body.prepend(...store.timeline.slice(0, known < 0 ? undefined : known).map(row));
    while (body.childElementCount > store.timeline.length) body.lastElementChild?.remove();
    newest = store.timeline[0];
  }

  const heading = h(
    "div",
    { class: "row" },
    h("h1", {}, "Timeline"),
    h(
      "span",
      { class: "muted" },
      "each plugin's last load, and all events since this console was opened",
    ),
  );
  return {
    title: "Timeline",
    element: h(
      "div",
      {},
      heading,
      table(["When", "Event", "Plugin", h("th", { class: "wide" }, "Detail")], body),
    ),
    update,
  };
}
