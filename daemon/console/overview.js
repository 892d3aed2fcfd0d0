// Every plugin at a glance.

/** @import { Plugin, View } from "./types.js" */
import { badge, h, icon, link, redraw, table } from "./dom.js";
import { clock, duration, gist } from "./format.js";
import { stateOf, store, titleOf } from "./store.js";

/** @param {Plugin} plugin @returns {HTMLElement[]} */
function cells(plugin) {
  const { name, error, health_reason, description, loaded_at } = plugin;
  const trouble = health_reason ?? error;
  const about = trouble
    ? h("small", { class: "error" }, gist(trouble))
    : h("small", { class: "muted" }, description);
  const title = h(
    "div",
    {},
    h("a", { href: link("plugins", name) }, titleOf(plugin)),
    " ",
    titleOf(plugin) !== name && h("code", { class: "muted" }, name),
    about,
  );
  return [
    h("td", {}, h("div", { class: "named" }, icon(plugin), title)),
    h(
      "td",
      { class: "tight" },
      badge(stateOf(plugin)),
      error &&
        !health_reason &&
        h("small", { class: "muted" }, plugin.serving ? "last good serves" : "nothing serves"),
    ),
    h("td", { class: "wide tight" }, plugin.version ?? "–"),
    h("td", { class: "wide" }, plugin.serving ? String(plugin.generation) : "–"),
    h(
      "td",
      { class: "wide tight" },
      loaded_at ? clock(loaded_at) : "–",
      h("small", { class: "muted" }, loaded_at ? `in ${duration(plugin.reload_ms)}` : ""),
    ),
  ];
}

/** @param {Plugin[]} plugins @returns {(HTMLElement | false)[]} */
function notices(plugins) {
  const done = plugins.filter((plugin) => plugin.status !== "building").length;
  const progress = h("progress", {
    max: String(plugins.length),
    value: String(done),
    "aria-label": "Start-up",
  });
  return [
    store.connection === "starting" &&
      h(
        "div",
        { class: "card" },
        h("p", {}, `Starting: ${done} of ${plugins.length} plugins are done`),
        progress,
      ),
    store.connection === "live" &&
      !plugins.length &&
      h(
        "p",
        { class: "card" },
        "There are no plugins yet. ",
        h("code", {}, "replug new hello"),
        " writes one.",
      ),
    ...store.sources.map(
      ({ id, error }) =>
        error !== null &&
        h("p", { class: "card alarm" }, `${id}: ${error}. Its plugins keep serving.`),
    ),
    ...store.sources.flatMap(({ notes }) =>
      notes.map((note) => h("p", { class: "card muted" }, note)),
    ),
  ];
}

/** @returns {View} */
export function overviewView() {
  /** @type {Map<string, { row: HTMLElement, shown?: Plugin }>} */
  const rows = new Map();
  const [body, summary, above] = [
    h("tbody"),
    h("span", { class: "muted" }),
    h("div", { class: "stack" }),
  ];
  const filter = h("input", {
    type: "search",
    class: "last",
    placeholder: "Filter",
    "aria-label": "Filter by name, tag or status",
    input: update,
  });

  function update() {
    const [plugins, wanted] = [[...store.plugins.values()], filter.value.trim().toLowerCase()];
    const [serving, troubled] = [
      plugins.filter((plugin) => plugin.serving && plugin.health !== "down").length,
      plugins.filter((plugin) => plugin.error ?? plugin.health_reason).length,
    ];
    summary.textContent = `${serving} of ${plugins.length} serve${troubled ? `, ${troubled} with errors` : ""}`;
    const statuses = store.connection === "starting" && plugins.map((plugin) => plugin.status);
    redraw(above, [store.connection, store.sources, statuses, plugins.length === 0], () =>
      notices(plugins),
    );
    for (const [name, { row }] of rows) {
      if (!store.plugins.has(name) && rows.delete(name)) row.remove();
    }
    // Only the rows whose plugin has changed are touched.
    let next = body.firstElementChild;
    for (const plugin of plugins.sort((a, b) => (a.name < b.name ? -1 : 1))) {
      const entry = rows.get(plugin.name) ?? { row: h("tr") };
      if (entry.shown !== plugin) redraw(entry.row, plugin, () => cells(plugin));
      rows.set(plugin.name, { row: entry.row, shown: plugin });
      entry.row.hidden = ![
        plugin.name,
        plugin.title,
        plugin.status,
        stateOf(plugin),
        ...plugin.tags,
      ]
        .join("\n")
        .toLowerCase()
        .includes(wanted);
      if (entry.row === next) next = next.nextElementSibling;
      else body.insertBefore(entry.row, next);
    }
  }

  const headings = [
    "Plugin",
    "Status",
    ...["Version", "Generation", "Last reload"].map((text) => h("th", { class: "wide" }, text)),
  ];
  const element = h(
    "div",
    {},
    h("div", { class: "row" }, h("h1", {}, "Plugins"), summary, filter),
    above,
    table(headings, body),
  );
  return { title: "Plugins", element, update };
}
