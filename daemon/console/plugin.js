// One plugin: its facts, its failure, its commands and its log.

/** @import { Log, Plugin, Schedule, View } from "./types.js" */
import { json, under } from "./api.js";
import { commandForm } from "./commands.js";
import { failureCard } from "./failure.js";
import { badge, h, icon, link, redraw, table, toast } from "./dom.js";
import { clock, duration, reason, short } from "./format.js";
import { stateOf, store, titleOf } from "./store.js";

/** @param {Plugin} plugin @returns {HTMLElement[]} */
function facts(plugin) {
  return terms({
    Name: plugin.name,
    Version: plugin.version,
    Serving: plugin.serving
      ? `${short(plugin.serving)}, generation ${plugin.generation}`
      : "nothing",
    Health: plugin.health,
    "Last reload": plugin.loaded_at
      ? `${clock(plugin.loaded_at)}, in ${duration(plugin.reload_ms)}`
      : null,
    Tags: plugin.tags.join(", "),
    Provides: plugin.provides.join(", "),
    Requires: plugin.requires.join(", "),
    Topics: plugin.subscriptions.join(", "),
    Routes: plugin.routes.join(", "),
    Source: plugin.source,
  });
}

/** Leaves out what is empty or 0. @param {Record<string, string | number | null | undefined>} all */
function terms(all) {
  return Object.entries(all).flatMap(([label, fact]) =>
    fact ? [h("div", {}, h("dt", {}, label), h("dd", {}, String(fact)))] : [],
  );
}

/** @param {Schedule} schedule @returns {HTMLElement} */
function scheduleRow({ name, when, fleet, last, next }) {
  /** @param {number} time */
  const moment = (time) => new Date(time).toLocaleString();
  let outcome = "running";
  if (last?.error) outcome = `failed: ${last.error}`;
  else if (last?.node) outcome = `on ${last.node}`;
  else if (typeof last?.took_ms === "number") outcome = `ok in ${duration(last.took_ms)}`;
  return h(
    "tr",
    {},
    h("td", {}, h("strong", {}, name)),
    h("td", {}, fleet ? `${when}, on one node` : when),
    h("td", {}, next ? moment(next) : "–"),
    h(
      "td",
      { class: Boolean(last?.error) && "error" },
      last ? `${moment(last.time)}, ${outcome}` : "–",
    ),
  );
}

/** @param {string} name @returns {View} */
export function pluginView(name) {
  const [heading, about, failure, commands] = [
    h("div", { class: "row" }),
    h("div", { class: "card stack" }),
    h("div", { class: "stack" }),
    h("div", { class: "stack" }),
  ];
  const log = h("pre", { tabindex: "0", "aria-label": "Recent log" });
  const streams = h("dl", { class: "facts" });
  const schedules = h("section", { "aria-label": "Schedules" });
  const click = () =>
    json(under(name, "reload"), { method: "POST" }).catch((error) => toast(reason(error), true));
  const reload = h("button", { class: "last", click }, "Reload");

  function update() {
    const plugin = store.plugins.get(name);
    reload.hidden = !plugin;
    redraw(heading, plugin, () =>
      plugin
        ? [icon(plugin), h("h1", {}, titleOf(plugin)), badge(stateOf(plugin))]
        : [h("h1", {}, name)],
    );
    redraw(about, plugin, () => {
      if (!plugin) return ["There is no such plugin now."];
      const pages = plugin.pages.map((page) =>
        h("a", { href: link("pages", name, page.id) }, page.title),
      );
      const links = [
        ...pages,
        ...(plugin.settings.length ? [h("a", { href: link("settings", name) }, "Settings")] : []),
      ];
      return [
        plugin.description && h("p", {}, plugin.description),
        h("dl", { class: "facts" }, ...facts(plugin)),
        streams,
        links.length > 0 && h("p", { class: "row" }, ...links),
      ];
    });
    redraw(failure, [plugin?.error, plugin?.digest, plugin?.serving, plugin?.health_reason], () => [
      plugin?.health_reason &&
        h("p", { class: "card alarm error" }, `It is ${plugin.health}: ${plugin.health_reason}`),
      plugin?.error && failureCard(plugin),
    ]);
    redraw(
      commands,
      plugin?.commands,
      () => plugin?.commands.map((command) => commandForm(name, command)) ?? [],
    );
  }

  /** A run or a stream is no event, so it has to be asked for. */
  async function pollActivity() {
    const known = store.plugins.get(name);
    /** @type {Plugin | undefined} */
    const latest =
      known?.schedules.length || known?.routes.length
        ? await json(`plugins/${encodeURIComponent(name)}`)
        : undefined;
    const counts = { "Open streams": latest?.streams, "Old versions kept": latest?.kept_versions };
    redraw(streams, counts, () => terms(counts));
    const all = latest?.schedules ?? [];
    const headings = ["Schedule", "When", "Next", "Last"];
    redraw(schedules, all, () => [
      all.length > 0 && table(headings, h("tbody", {}, ...all.map(scheduleRow))),
    ]);
  }

  async function poll() {
    await pollActivity();
    /** @type {Log} */
    const { lines } = await json(under(name, "log"));
    const wasAtEnd = log.scrollHeight - log.scrollTop - log.clientHeight < 8;
    /** @param {Log["lines"][number]} line */
    const draw = ({ time, level, message }) =>
      h(
        "div",
        { class: ["error", "warn"].includes(level) && "error" },
        h("span", { class: "muted" }, `${clock(time)} ${level.padEnd(5)} `),
        message,
      );
    redraw(log, lines, () => (lines.length ? lines.map(draw) : ["It has logged nothing."]));
    if (wasAtEnd) log.scrollTop = log.scrollHeight;
  }

  const element = h(
    "div",
    {},
    h("div", { class: "row" }, heading, reload),
    failure,
    about,
    schedules,
    commands,
    h("section", { class: "card" }, h("h2", {}, "Recent log"), log),
  );
  return { title: name, element, update, poll };
}
