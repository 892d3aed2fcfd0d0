// The daemon's public HTTP interface, and the token that goes with each request.

import { parse } from "./json.js";

const TOKEN = "replug.token";

export class ApiError extends Error {
  /** @param {number} status @param {{ message?: string, fields?: Record<string, string> }} [body] */
  constructor(status, body) {
    super(body?.message ?? `the daemon answered ${status}`);
    this.status = status;
    this.fields = body?.fields ?? {};
  }
}

/** Kept for this tab only, where a plugin's page, with no origin, cannot look. @param {string} token */
export function setToken(token) {
  sessionStorage.setItem(TOKEN, token);
}

/** @param {string} path @param {RequestInit} [options] @returns {Promise<Response>} */
async function send(path, options) {
  const token = sessionStorage.getItem(TOKEN);
  const headers = new Headers(options?.headers);
  if (token) headers.set("Authorization", `Bearer ${token}`);
  const response = await fetch(`v1/${path}`, { ...options, headers, cache: "no-store" });
  if (response.ok) return response;
  throw new ApiError(response.status, (await response.json().catch(() => null))?.error);
}

/** @template T @param {string} path @param {RequestInit} [options] @returns {Promise<T>} */
export async function json(path, options) {
  return parse(await (await send(path, options)).text());
}

/**
 * A path under one plugin. A browser resolves `..` even when it is encoded, so that is refused.
 * @param {string} name @param {...string} parts @returns {string}
 */
export function under(name, ...parts) {
  if (parts.some((part) => /^\.*$/.test(part))) throw new Error("there is no such name");
  return ["plugins", name, ...parts].map(encodeURIComponent).join("/");
}

/** Takes and gives JSON as text, so large numbers stay exact. @param {string} plugin @param {string} command @param {string} body @returns {Promise<string>} */
export async function call(plugin, command, body) {
  return (await send(under(plugin, "commands", command), { method: "POST", body })).text();
}

/**
 * Reads server-sent events until the connection ends. `EventSource` could not send the token.
 * @template T
 * @param {string} path @param {(event: T) => void} each @param {() => void} [opened]
 */
export async function follow(path, each, opened) {
  const watchdog = new AbortController();
  const response = await send(path, { signal: watchdog.signal });
  const reader = /** @type {ReadableStream<BufferSource>} */ (response.body)
    .pipeThrough(new TextDecoderStream())
    .getReader();
  opened?.();
  for (let pending = ""; ;) {
    // The daemon writes at least every 15 seconds, so silence means a dead connection.
    const timer = setTimeout(() => watchdog.abort(), 45_000);
    const { value, done } = await reader.read().finally(() => clearTimeout(timer));
    if (done) return;
    const lines = (pending + value).split("\n");
    pending = lines.pop() ?? "";
    for (const line of lines) if (line.startsWith("data: ")) each(parse(line.slice(6)));
  }
}

/** @param {number} millis @returns {Promise<void>} */
export function sleep(millis) {
  return new Promise((resolve) => setTimeout(resolve, millis));
}
