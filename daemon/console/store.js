// What the console knows of the daemon, kept current from its event stream.

/** @import { Lifecycle, Listing, Moment, Plugin, Source } from "./types.js" */
import { ApiError, follow, json, sleep } from "./api.js";
import { duration, gist } from "./format.js";

/** @typedef {"connecting" | "starting" | "live" | "reconnecting" | "locked"} Connection */

const KEPT_MOMENTS = 300;

export const store = {
  /** @type {Connection} */
  connection: "connecting",
  /** @type {Map<string, Plugin>} An entry is replaced, never changed, so identity tells a change. */
  plugins: new Map(),
  /** @type {Source[]} */
  sources: [],
  /** @type {Moment[]} Newest first. */
  timeline: [],
  /** @type {(() => void)[]} */
  onChange: [],
  /** @type {((event: Lifecycle) => void)[]} */
  onEvent: [],
};

let isDue = false;

/** A burst of events is drawn once. */
function changed() {
  if (isDue) return;
  isDue = true;
  setTimeout(() => {
    isDue = false;
    store.onChange.forEach((listener) => listener());
  }, 20);
}

/** @param {Connection} connection */
function become(connection) {
  store.connection = connection;
  changed();
}

/** @param {string} type @param {Plugin} plugin @param {number} time */
function note(type, plugin, time) {
  const isNew = type === "add" || type === "update";
  const detail = isNew
    ? `generation ${plugin.generation}, in ${duration(plugin.reload_ms)}`
    : gist((type === "status" && plugin.health_reason) || plugin.error);
  store.timeline.unshift({
    time,
    type: type === "status" ? stateOf(plugin) : type,
    name: plugin.name,
    detail,
  });
  store.timeline.length = Math.min(store.timeline.length, KEPT_MOMENTS);
}

/** @param {Plugin[]} plugins */
function replaceAll(plugins) {
  store.plugins = new Map(plugins.map((plugin) => [plugin.name, plugin]));
}

/** @param {Lifecycle} event */
function apply(event) {
  if (event.type === "scan") {
    // What went live unseen still says when.
    const since = store.timeline[0]?.time ?? 0;
    const unseen = event.plugins.filter((plugin) => (plugin.loaded_at ?? 0) > since);
    unseen.sort((a, b) => (a.loaded_at ?? 0) - (b.loaded_at ?? 0));
    unseen.forEach((plugin) =>
      note(plugin.generation > 1 ? "update" : "add", plugin, plugin.loaded_at ?? 0),
    );
    replaceAll(event.plugins);
    store.connection = "live";
  } else {
    note(event.type, event, Date.now());
    if (event.status === "removed") store.plugins.delete(event.name);
    else if (event.type !== "crashed") store.plugins.set(event.name, event);
  }
  store.onEvent.forEach((listener) => listener(event));
  changed();
}

/** Reads what no event tells: the sources' health, and the plugins until the first scan has settled. */
async function look() {
  /** @type {Listing} */
  const { plugins, sources } = await json("plugins");
  store.sources = sources;
  if (store.connection === "starting") replaceAll(plugins);
  changed();
}

/** Stays connected, until the daemon wants a token. */
export async function connect() {
  for (let failures = 0; ; failures++) {
    let isOpen = true;
    const poll = async () => {
      failures = 0;
      become("starting");
      while (isOpen) {
        if (!document.hidden) await look().catch(() => {});
        await sleep(store.connection === "starting" ? 400 : 4000);
      }
    };
    const ended = await follow("events", apply, poll).catch(
      (/** @type {unknown} */ error) => error,
    );
    isOpen = false;
    if (ended instanceof ApiError && ended.status === 401) return become("locked");
    become("reconnecting");
    await sleep(Math.min(250 * 2 ** failures, 4000));
  }
}

/** @param {Plugin} plugin @returns {string} */
export function titleOf(plugin) {
  return plugin.title || plugin.name;
}

/** Its status, unless its health is the greater concern. @param {Plugin} plugin @returns {string} */
export function stateOf({ status, health }) {
  return health && health !== "ok" ? health : status;
}
