// Chooses the view for the address, and keeps it and the frame around it current.

/** @import { View } from "./types.js" */
import { setToken } from "./api.js";
import { badge, byId, field, fill, h, link, redraw } from "./dom.js";
import { fleetView } from "./fleet.js";
import { updateMenus } from "./menus.js";
import { overviewView } from "./overview.js";
import { showPage, updatePages } from "./pages.js";
import { pluginView } from "./plugin.js";
import { settingsView } from "./settings.js";
import { listenForShortcuts, shortcutsView } from "./shortcuts.js";
import { connect, store } from "./store.js";
import { timelineView } from "./timeline.js";

/** @type {View | undefined} */
let view;
let shownAt = "";
let hasTriedToken = false;

/** @returns {{ plugin: string, id: string, title: string, start: boolean }[]} */
function allPages() {
  return [...store.plugins.values()].flatMap((plugin) =>
    plugin.pages.map((page) => ({ ...page, plugin: plugin.name })),
  );
}

/** @returns {string[]} */
function route() {
  if (store.connection === "locked") return ["locked"];
  try {
    return location.hash.split("/").slice(1).filter(Boolean).map(decodeURIComponent);
  } catch {
    return ["plugins"];
  }
}

/** @returns {View} */
function signInView() {
  const input = h("input", {
    type: "password",
    autocomplete: "current-password",
    required: true,
    pattern: "\\s*[!-~]+\\s*",
  });
  const token = field("Token", input);
  if (hasTriedToken) token.complain("The daemon refused that token.");
  /** @param {Event} event */
  const submit = (event) => {
    event.preventDefault();
    setToken(input.value.trim());
    [hasTriedToken, store.connection] = [true, "connecting"];
    update();
    connect();
  };
  token.element.className = "stack";
  const form = h(
    "form",
    { class: "card stack sign-in", submit },
    h("h1", {}, "Sign in"),
    token.element,
    h("button", { class: "primary" }, "Sign in"),
  );
  return { title: "Sign in", element: h("div", {}, form), update: () => input.focus() };
}

/** @param {string} name @param {string} id @returns {View} */
function pageView(name, id) {
  const find = () => allPages().find((page) => page.plugin === name && page.id === id);
  const element = h("div", {}, h("p", { class: "card" }, `${name} does not serve this page now.`));
  const update = () => {
    element.hidden = Boolean(find());
    showPage(find() ? { plugin: name, id } : undefined);
  };
  return { title: find()?.title ?? name, element, update };
}

/** @param {string[]} parts @returns {View} */
function viewFor([section, name, ...rest]) {
  if (section === "locked") return signInView();
  if (section === "plugins" && name) return pluginView(name);
  if (section === "pages" && name) return pageView(name, rest[0]);
  if (section === "timeline") return timelineView();
  if (section === "settings") return settingsView(name, rest.join("."));
  if (section === "shortcuts") return shortcutsView();
  if (section === "fleet") return fleetView();
  return overviewView();
}

function drawNavigation() {
  const sections = ["Plugins", "Timeline", "Settings", "Shortcuts"];
  if (store.sources.some((source) => source.id.startsWith("consul:"))) sections.push("Fleet");
  const [pages, here] = [allPages(), link(...(route().length ? route() : ["plugins"]))];
  /** @param {string} title @param {string} href */
  const entry = (title, href) =>
    h("a", { href, "aria-current": `${here}/`.startsWith(`${href}/`) && "page" }, title);
  redraw(byId("navigation"), [sections, pages, here], () => [
    ...sections.map((title) => entry(title, link(title.toLowerCase()))),
    pages.length > 0 && h("h2", {}, "Pages"),
    ...pages.map((page) => entry(page.title, link("pages", page.plugin, page.id))),
  ]);
}

function update() {
  if (route().length === 0 && store.connection === "live") {
    const start = allPages().find((page) => page.start);
    history.replaceState(
      history.state,
      "",
      start ? link("pages", start.plugin, start.id) : link("plugins"),
    );
  }
  const parts = route();
  if (shownAt !== link(...parts) && store.connection !== "connecting") {
    shownAt = link(...parts);
    view = viewFor(parts);
    document.title = `${view.title} – replug`;
    fill(byId("view"), view.element);
    if (parts[0] !== "pages") showPage(undefined);
    byId("main").scrollTo(0, 0);
    byId("main").focus();
    poll();
  } else if (store.connection === "connecting") {
    shownAt = "";
  }
  redraw(byId("connection"), store.connection, () => [badge(store.connection)]);
  drawNavigation();
  updateMenus();
  updatePages();
  view?.update?.();
}

/** A view that cannot be refreshed keeps what it has; the header says that the daemon is away. */
function poll() {
  if (!document.hidden) view?.poll?.().catch(() => {});
}

store.onChange.push(update);
addEventListener("hashchange", update);
setInterval(poll, 2000);
listenForShortcuts();
update();
connect();
