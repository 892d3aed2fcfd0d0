// Calling a command: from a form made of its arguments, or from a menu or a shortcut.

/** @import { Action, Command } from "./types.js" */
import { call } from "./api.js";
import { field, h, toast } from "./dom.js";
import { reason } from "./format.js";
import { indent } from "./json.js";

/** In characters. A longer result is cut short. */
const MAX_SHOWN = 100_000;

/** @type {((plugin: string, detail: { command: string, result: unknown }) => void)[]} */
export const onAction = [];

/** @param {string} plugin @param {Action} action */
export async function runAction(plugin, { caption, command, arguments: given }) {
  if (!command) return;
  try {
    const result = await call(plugin, command, JSON.stringify(given ?? null));
    toast(result === "null" ? `${caption}: done` : `${caption}: ${result}`);
    onAction.forEach((listener) => listener(plugin, { command, result: JSON.parse(result) }));
  } catch (error) {
    toast(`${caption}: ${reason(error)}`, true);
  }
}

/**
 * A control for a Rust type. `read` gives JSON text, or nothing for an argument that is left out.
 * @param {string} type @returns {{ control: HTMLElement, read: () => string | undefined }}
 */
function controlFor(type) {
  const inner = type.match(/^Option<(.*)>$/)?.[1];
  if (type === "bool") {
    const box = h("input", { type: "checkbox" });
    return { control: box, read: () => String(box.checked) };
  }
  const isText = /^(&('\w+ )?)?(\w+::)*(String|char|str|Path|PathBuf|Cow<'\w+, str>)$/.test(
    inner ?? type,
  );
  const isNumber = /^([iu](\d+|size)|f32|f64)$/.test(inner ?? type);
  const placeholder = [!isText && !isNumber && "JSON", inner && "optional"]
    .filter(Boolean)
    .join(", ");
  const control = isNumber
    ? h("input", { placeholder, autocomplete: "off" })
    : h("textarea", { placeholder, rows: "1", spellcheck: "false" });
  const read = () => {
    if (inner && control.value === "") return undefined;
    if (isText) return JSON.stringify(control.value);
    try {
      JSON.parse(control.value);
      return control.value;
    } catch {
      throw new Error(isNumber ? "Write a number." : 'Write JSON, such as [1, 2] or {"a": "b"}.');
    }
  };
  return { control, read };
}

/** @param {string} plugin @param {Command} command @returns {HTMLElement} */
export function commandForm(plugin, command) {
  // A server's command takes one JSON value whole, and `*` stands for any name.
  const isOfServer = command.returns === "";
  const ofServer = [
    ...(command.name === "*" ? [{ name: "command", type: "String" }] : []),
    { name: "input", type: "Option<Value>" },
  ];
  const inputs = (isOfServer ? ofServer : command.arguments).map(({ name, type }) => {
    const { control, read } = controlFor(type);
    return {
      name,
      read,
      ...field(h("span", {}, name, " ", h("code", { class: "muted" }, type)), control),
    };
  });
  const outcome = h("pre", { class: "doc", role: "status" });

  /** @param {Event} event */
  async function submit(event) {
    event.preventDefault();
    let isValid = true;
    const pairs = inputs.flatMap(({ name, read, complain }) => {
      try {
        const json = read();
        complain("");
        return json === undefined ? [] : [/** @type {const} */ ([name, json])];
      } catch (error) {
        complain(reason(error));
        isValid = false;
        return [];
      }
    });
    if (!isValid) return;
    outcome.textContent = "Calling…";
    const given = new Map(pairs);
    const named = pairs.map(([name, json]) => `${JSON.stringify(name)}:${json}`);
    const name = command.name === "*" ? JSON.parse(given.get("command") ?? '""') : command.name;
    const body = isOfServer ? (given.get("input") ?? "") : `{${named.join(",")}}`;
    const [text, hasFailed] = await call(plugin, name, body).then(
      (result) => /** @type {const} */ ([indent(result.slice(0, MAX_SHOWN + 1)), false]),
      (error) => /** @type {const} */ ([reason(error), true]),
    );
    outcome.textContent = text.length > MAX_SHOWN ? `${text.slice(0, MAX_SHOWN)}…` : text;
    outcome.classList.toggle("error", hasFailed);
  }

  const heading = h(
    "h2",
    {},
    command.name,
    " ",
    !isOfServer &&
      command.returns !== "()" &&
      h("code", { class: "muted" }, `→ ${command.returns}`),
  );
  return h(
    "form",
    { class: "card stack", "aria-label": command.name, submit },
    h("div", {}, heading, command.doc && h("p", { class: "muted doc" }, command.doc)),
    ...inputs.map(({ element }) => element),
    h("div", {}, h("button", { class: "primary" }, "Call")),
    outcome,
  );
}
