// Runs shortcuts, and lets the user move them to other keys.

/** @import { View } from "./types.js" */
/** @import { Binding } from "./bindings.js" */
import { bindings, rebind, winner } from "./bindings.js";
import { runAction } from "./commands.js";
import { focus, h, redraw, table } from "./dom.js";
import { keyOf, normalKey } from "./keys.js";
import { activePage } from "./pages.js";

export function listenForShortcuts() {
  document.addEventListener("keydown", (event) => {
    const binding = !event.defaultPrevented && !event.repeat && winner(keyOf(event), activePage());
    if (!binding) return;
    event.preventDefault();
    runAction(binding.plugin, binding);
  });
}

/** @param {Binding} binding @param {Binding[]} all @param {() => void} refocus @returns {HTMLElement} */
function row(binding, all, refocus) {
  const { caption, plugin, bound, key } = binding;
  /** @param {boolean} isListening */
  const listen = (isListening) => {
    change.textContent = isListening ? "Press the keys…" : "Change";
    change.setAttribute("aria-pressed", String(isListening));
  };
  /** @param {string | null} pressed */
  const choose = (pressed) => {
    rebind(binding, pressed);
    refocus();
  };
  /** @param {Event} event */
  const keydown = (event) => {
    const pressed = event instanceof KeyboardEvent && change.ariaPressed === "true" && keyOf(event);
    // The console itself has to stay usable by keyboard.
    if (!pressed || ["Tab", "Shift+Tab", "Enter", "Space"].includes(pressed)) return;
    event.preventDefault();
    listen(false);
    if (pressed !== "Escape") choose(pressed);
  };
  const change = h(
    "button",
    { "aria-pressed": "false", click: () => listen(true), blur: () => listen(false), keydown },
    "Change",
  );
  const rivals = all
    .filter((other) => other !== binding && other.bound === bound)
    .map((other) => `${other.plugin}: ${other.caption}`);
  return h(
    "tr",
    {},
    h("td", {}, caption, h("small", { class: "muted" }, plugin)),
    h(
      "td",
      {},
      h("kbd", {}, bound),
      rivals.length > 0 &&
        h(
          "small",
          { class: "muted" },
          `Shared with ${rivals.slice(0, 3).join(", ")}. The one whose page is open wins.`,
        ),
    ),
    h(
      "td",
      {},
      h(
        "div",
        { class: "row" },
        change,
        bound !== normalKey(key) &&
          h("button", { click: () => choose(null) }, `Back to ${normalKey(key)}`),
      ),
    ),
  );
}

/** @returns {View} */
export function shortcutsView() {
  const body = h("tbody");

  function update() {
    const all = bindings();
    const none = h(
      "tr",
      {},
      h("td", { colspan: "3", class: "muted" }, "No plugin declares a shortcut."),
    );
    redraw(body, all, () =>
      all.length
        ? all.map((binding, index) =>
            row(binding, all, () => focus(body, `tr:nth-child(${index + 1}) button`)),
          )
        : [none],
    );
  }

  const heading = h(
    "div",
    { class: "row" },
    h("h1", {}, "Shortcuts"),
    h("span", { class: "muted" }, "changes are kept in this browser"),
  );
  return {
    title: "Shortcuts",
    element: h("div", {}, heading, table(["Action", "Keys", "Change"], body)),
    update,
  };
}
