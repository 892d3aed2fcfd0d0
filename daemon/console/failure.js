// Why a plugin's newest source does not serve, shown against that source.

/** @import { Diagnostic, Files, Plugin } from "./types.js" */
import { json, under } from "./api.js";
import { fill, h } from "./dom.js";
import { short } from "./format.js";

const CONTEXT_LINES = 3;
const MOST_SHOWN = 20;

/** @param {Diagnostic} diagnostic @param {string | null | undefined} text @returns {HTMLElement} */
function excerpt({ message, file, line, column }, text) {
  const first = Math.max(1, line - CONTEXT_LINES);
  const lines =
    text
      ?.trimEnd()
      .split(/\r?\n/)
      .slice(first - 1, line + CONTEXT_LINES) ?? [];
  const drawn = lines.map((code, index) =>
    h(
      "span",
      { "data-line": String(first + index), class: first + index === line && "culprit" },
      code,
    ),
  );
  const place = h(
    "p",
    {},
    h("code", {}, `${file}:${line}:${column}`),
    " ",
    h("strong", { class: "error" }, message),
  );
  return h(
    "div",
    { class: "stack" },
    place,
    h("pre", { class: "source", tabindex: "0" }, ...drawn),
  );
}

/** @param {Plugin} plugin @returns {HTMLElement} */
export function failureCard({ name, status, digest, serving, generation, error, diagnostics }) {
  const places = h("div", { class: "stack" });
  /** @param {Files["files"]} files */
  const draw = (files) =>
    fill(
      places,
      ...diagnostics
        .slice(0, MOST_SHOWN)
        .map((found) => excerpt(found, files.find(({ path }) => path === found.file)?.content)),
    );
  if (diagnostics.length) {
    draw([]);
    /** @type {Promise<Files>} */
    const source = json(`${under(name, "source")}?version=newest`);
    // Without the text, or if it has changed again, the places alone will do.
    source.then((newest) => newest.digest === digest && draw(newest.files)).catch(() => {});
  }
  const text = h("pre", { tabindex: "0", class: !diagnostics.length && "doc" }, error);
  return h(
    "section",
    { class: "card alarm stack" },
    h(
      "div",
      {},
      h(
        "h2",
        {},
        status === "skipped"
          ? "The newest source is not allowed to load"
          : "The newest source has failed",
      ),
      h(
        "p",
        { class: "muted" },
        serving
          ? `Generation ${generation} (${short(serving)}) still serves.`
          : "No version serves.",
      ),
    ),
    places,
    diagnostics.length
      ? h("details", {}, h("summary", {}, "The compiler's full output"), text)
      : text,
  );
}
