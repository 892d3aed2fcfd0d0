// Runs inside a plugin's frame: receives the page, and gives it the `replug` object.
// The daemon serves this inline, after keys.js and without the import, as the frame may load nothing.

/** @import { BusEvent, FromPage, ToPage } from "./types.js" */
import { keyOf } from "./keys.js";

/** @param {MessagePort} port @param {string} html */
function start(port, html) {
  /** @type {Map<number, { resolve: (result: unknown) => void, reject: (error: Error) => void }>} */
  const calls = new Map();
  /** @type {{ name: string, handler: (detail: unknown) => unknown }[]} */
  const listeners = [];
  /** @type {{ wants: (topic: string) => boolean, handler: (event: BusEvent) => unknown }[]} */
  const subscribers = [];
  /** @type {string[]} */
  let keys = [];
  let lastCall = 0;
  /** @param {FromPage} message */
  const send = (message) => port.postMessage(message);

  const replug = {
    /** @param {string} command @param {unknown} [given] @returns {Promise<unknown>} */
    call: (command, given) =>
      new Promise((resolve, reject) => {
        calls.set(++lastCall, { resolve, reject });
        send({ kind: "call", id: lastCall, command, json: JSON.stringify(given ?? null) });
      }),
    /** @param {string} pattern @param {(event: BusEvent) => unknown} handler */
    subscribe(pattern, handler) {
      const glob = new RegExp(`^${pattern.replace(/[^\w*]/g, "\\$&").replaceAll("*", ".*")}$`);
      subscribers.push({
        wants: (topic) =>
          glob.test(topic) && (pattern.startsWith("replug.") || !topic.startsWith("replug.")),
        handler,
      });
      send({ kind: "listen" });
    },
    /** @param {string} name @param {(detail: unknown) => unknown} handler */
    on: (name, handler) => void listeners.push({ name, handler }),
    /** @param {string} page */
    open: (page) => send({ kind: "open", page }),
    back: () => send({ kind: "back" }),
    settings: () => send({ kind: "settings" }),
  };

  port.onmessage = async (/** @type {MessageEvent<ToPage>} */ { data }) => {
    if (data.kind === "keys") keys = data.keys;
    if (data.kind === "event")
      subscribers.forEach(({ wants, handler }) => wants(data.event.topic) && handler(data.event));
    if (data.kind === "answer") {
      if (data.error === undefined) calls.get(data.id)?.resolve(data.result);
      else calls.get(data.id)?.reject(new Error(data.error));
      calls.delete(data.id);
    }
    if (data.kind === "notice") {
      const outcomes = await Promise.allSettled(
        listeners
          .filter(({ name }) => name === data.name)
          .map(async ({ handler }) => handler(data.detail)),
      );
      outcomes.forEach((outcome) => outcome.status === "rejected" && reportError(outcome.reason));
      if (data.name.startsWith("before")) send({ kind: "heard" });
    }
  };

  Object.assign(window, { replug });
  // Opening the document anew drops its listeners and its style, but not its policy.
  const theme = document.querySelector("style")?.outerHTML;
  document.open();
  addEventListener("load", () => send({ kind: "loaded" }));
  addEventListener("keydown", (event) => {
    const key = keyOf(event);
    if (!key || !keys.includes(key) || event.defaultPrevented || event.repeat) return;
    event.preventDefault();
    send({ kind: "key", key });
  });
  document.write(`<!doctype html>${theme}${html}`);
  document.close();
}

addEventListener(
  "message",
  ({ source, data, ports }) => source === parent && start(ports[0], data),
);
