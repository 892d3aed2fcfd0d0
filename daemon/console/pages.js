// Plugins' pages, each in a sandboxed frame that reaches the console through one message port.
// Whatever comes through that port is the plugin's word, and can act only on that plugin.

/** @import { BusEvent, FromPage, ToPage, Visibility } from "./types.js" */
import { call, follow, json, sleep, under } from "./api.js";
import { bindings, winner } from "./bindings.js";
import { onAction, runAction } from "./commands.js";
import { byId, h, link, toast } from "./dom.js";
import { reason } from "./format.js";
import { store } from "./store.js";

/** How long a page may hold up its being shown or hidden. */
const PATIENCE = 1000;

/** @typedef {{ plugin: string, id: string }} Place */

class Page {
  /** @param {Place} place */
  constructor({ plugin, id }) {
    this.plugin = plugin;
    this.id = id;
    this.version = versionOf(plugin);
    this.isListening = false;
    /** @type {(() => void) | undefined} */
    this.onReply = undefined;
    this.channel = new MessageChannel();
    this.channel.port1.onmessage = ({ data }) => this.receive(Object(data));
    const title = store.plugins.get(plugin)?.pages.find((page) => page.id === id)?.title ?? id;
    this.frame = h("iframe", {
      sandbox: "allow-scripts allow-forms",
      src: "console/frame.html",
      title,
      hidden: true,
    });
  }

  async load() {
    const framed = new Promise((resolve) =>
      this.frame.addEventListener("load", resolve, { once: true }),
    );
    byId("pages").append(this.frame);
    /** @type {[{ html: string }, unknown]} */
    const [{ html }] = await Promise.all([json(under(this.plugin, "pages", this.id)), framed]);
    this.frame.contentWindow?.postMessage(html, "*", [this.channel.port2]);
    await this.reply();
    this.sendKeys();
  }

  /** @returns {Promise<void>} */
  reply() {
    return Promise.race([
      sleep(PATIENCE),
      new Promise((resolve) => (this.onReply = () => resolve(undefined))),
    ]);
  }

  /** @param {ToPage} message */
  send(message) {
    this.channel.port1.postMessage(message);
  }

  sendKeys() {
    this.send({
      kind: "keys",
      keys: bindings()
        .filter(({ plugin }) => plugin === this.plugin)
        .map(({ bound }) => bound),
    });
  }

  /** @param {boolean} isVisible */
  async setVisible(isVisible) {
    /** @type {Visibility[]} */
    const [before, after] = isVisible ? ["beforeShow", "afterShow"] : ["beforeHide", "afterHide"];
    this.send({ kind: "notice", name: before });
    await this.reply();
    this.frame.hidden = !isVisible;
    this.send({ kind: "notice", name: after });
  }

  /** @param {FromPage} message */
  async receive(message) {
    if (message.kind === "call") {
      const answered = call(this.plugin, String(message.command), String(message.json));
      const outcome = await answered
        .then((result) => ({ result: JSON.parse(result) }))
        .catch((error) => ({ error: reason(error) }));
      this.send({ kind: "answer", id: message.id, ...outcome });
    } else if (message.kind === "heard" || message.kind === "loaded") {
      this.onReply?.();
    } else if (message.kind === "listen") {
      this.isListening = true;
      followBus();
    } else if (keyFor(this) === keyFor(wanted)) {
      this.steer(message);
    }
  }

  /** Only the page in view may do these. @param {FromPage} message */
  steer(message) {
    if (message.kind === "open") location.hash = link("pages", this.plugin, String(message.page));
    if (message.kind === "settings") location.hash = link("settings", this.plugin);
    if (message.kind === "back" && history.state?.isInner) history.back();
    else if (message.kind === "back") location.hash = link("plugins");
    const binding = message.kind === "key" && winner(message.key, this);
    if (binding && binding.plugin === this.plugin) runAction(this.plugin, binding);
  }

  close() {
    this.channel.port1.close();
    this.frame.remove();
    pages.delete(keyFor(this));
  }
}

/** @type {Map<string, Page>} Those that have been shown. They stay, hidden, and so keep their state. */
const pages = new Map();
/** @type {Place | undefined} */
let wanted;
/** @type {Page | undefined} */
let shown;
let turn = Promise.resolve();
let isFollowing = false;

/** @param {Place | undefined} place @returns {string} */
function keyFor(place) {
  return place ? `${place.plugin}/${place.id}` : "";
}

/** @param {string} name @returns {string} */
function versionOf(name) {
  const plugin = store.plugins.get(name);
  return `${plugin?.serving} ${plugin?.loaded_at}`;
}

/** Brings the frames in line with what is wanted, and with the plugins' versions. */
async function arrange() {
  const place = wanted;
  const isCurrent = (/** @type {Page} */ page) => page.version === versionOf(page.plugin);
  if (shown && (keyFor(shown) !== keyFor(place) || !isCurrent(shown))) {
    await shown.setVisible(false);
    shown = undefined;
  }
  pages.forEach((page) => (isCurrent(page) || page === shown ? page.sendKeys() : page.close()));
  if (shown || !place) return;
  const page = pages.get(keyFor(place)) ?? new Page(place);
  try {
    if (!pages.has(keyFor(place))) {
      pages.set(keyFor(place), page);
      await page.load();
    }
    await page.setVisible(true);
    shown = page;
  } catch (error) {
    page.close();
    if (store.connection === "live") toast(reason(error), true);
  }
}

export function updatePages() {
  turn = turn.then(arrange);
}

/** @param {Place | undefined} place */
export function showPage(place) {
  wanted = place;
  updatePages();
}

/** @returns {Place | undefined} */
export function activePage() {
  return wanted;
}

/** @param {BusEvent} event */
function broadcast(event) {
  // Raw JSON cannot be posted to a frame, and a page expects plain numbers.
  const plain = JSON.parse(JSON.stringify(event));
  pages.forEach((page) => page.isListening && page.send({ kind: "event", event: plain }));
}

/** One stream serves all pages, as a browser opens only a few connections to a host. */
async function followBus() {
  if (isFollowing) return;
  for (isFollowing = true; ; await sleep(1000)) await follow("topics/*", broadcast).catch(() => {});
}

store.onEvent.push((event) => broadcast({ topic: `replug.${event.type}`, data: event }));
onAction.push((plugin, detail) =>
  pages.forEach(
    (page) => page.plugin === plugin && page.send({ kind: "notice", name: "command", detail }),
  ),
);
// Marks each entry of the history that has one of the console's own before it.
history.replaceState(history.state ?? { isInner: false }, "");
addEventListener("hashchange", () => history.replaceState(history.state ?? { isInner: true }, ""));
