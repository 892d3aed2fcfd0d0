// Settings, as a tree of plugins and groups beside a form.

/** @import { Plugin, Setting, View } from "./types.js" */
import { ApiError, json, under } from "./api.js";
import { field, fill, focus, h, link, redraw, toast } from "./dom.js";
import { reason } from "./format.js";
import { display, exactNumber } from "./json.js";
import { store, titleOf } from "./store.js";

/** @typedef {{ [name: string]: unknown }} Values */
/** @typedef {{ control: HTMLElement, read: () => unknown }} Control */

/** @param {Setting} setting @param {unknown} value @returns {Control} */
function controlFor({ type, choices, secret }, value) {
  if (secret) {
    const control = h("input", {
      type: "password",
      autocomplete: "new-password",
      placeholder: Object(value).set ? "set, and not shown" : "not set",
    });
    const parse = () =>
      type === "list"
        ? control.value.split(",")
        : type === "boolean"
          ? control.value === "true"
          : exactNumber(control.value);
    return {
      control,
      read: () => (control.value === "" ? undefined : type === "string" ? control.value : parse()),
    };
  }
  if (choices.length) {
    const control = h("select", {}, ...choices.map((choice) => h("option", {}, display(choice))));
    control.selectedIndex = choices.findIndex(
      (choice) => JSON.stringify(choice) === JSON.stringify(value),
    );
    return { control, read: () => choices[control.selectedIndex] };
  }
  if (type === "boolean") {
    const control = h("input", { type: "checkbox", checked: value === true });
    return { control, read: () => control.checked };
  }
  if (type === "list") {
    const control = h(
      "textarea",
      { rows: "3", placeholder: "one a line" },
      Array.isArray(value) && value.join("\n"),
    );
    return { control, read: () => control.value.split("\n").filter(Boolean) };
  }
  const control = h("input", { value: display(value ?? "") });
  const number = () => (control.value.trim() === "" ? null : exactNumber(control.value));
  return { control, read: type === "string" ? () => control.value : number };
}

/**
 * The fields of one group. `changes` gives only what was edited, so the rest keeps following the config.
 * @param {Setting[]} settings @param {Values} values @param {string} above
 * @param {Map<string, (message: string) => void>} complaints Gets each field's way to show an error.
 * @returns {{ elements: HTMLElement[], changes: () => Values }}
 */
function group(settings, values, above, complaints) {
  const members = settings
    .toSorted((a, b) => Number(a.type === "group") - Number(b.type === "group"))
    .map((setting) => {
      const [path, label] = [above + setting.name, setting.title || setting.name];
      if (setting.type === "group") {
        const inner = group(setting.settings, Object(values[setting.name]), `${path}.`, complaints);
        const element = h(
          "fieldset",
          { class: "stack", "data-group": path },
          h("legend", {}, label),
          setting.description && h("p", { class: "muted" }, setting.description),
          ...inner.elements,
        );
        return {
          name: setting.name,
          element,
          change: () => (Object.keys(inner.changes()).length ? inner.changes() : undefined),
        };
      }
      const { control, read } = controlFor(setting, values[setting.name]);
      const before = JSON.stringify(read());
      /** @returns {void} */
      const click = () =>
        reset.setAttribute("aria-pressed", String(control.toggleAttribute("disabled")));
      const reset = h(
        "button",
        {
          type: "button",
          "aria-pressed": "false",
          title: "On Apply, go back to the config's value or the default",
          click,
        },
        "Unset",
      );
      const { element, complain } = field(label, control, setting.description, reset);
      complaints.set(path, complain);
      return {
        name: setting.name,
        element,
        change: () =>
          control.hasAttribute("disabled")
            ? null
            : JSON.stringify(read()) === before
              ? undefined
              : read(),
      };
    });
  const changes = () =>
    Object.fromEntries(
      members
        .map(({ name, change }) => [name, change()])
        .filter(([, value]) => value !== undefined),
    );
  return { elements: members.map(({ element }) => element), changes };
}

/** @param {Element} within @param {string} path @returns {boolean} */
function focusGroup(within, path) {
  return focus(within, `[data-group="${CSS.escape(path)}"] :is(input, select, textarea)`);
}

/** @param {Plugin} plugin @param {string} wantedGroup @returns {HTMLElement} */
function settingsForm(plugin, wantedGroup) {
  const [path, holder] = [under(plugin.name, "settings"), h("div", { class: "card" })];

  /** @param {Values} values */
  function draw(values) {
    /** @type {Map<string, (message: string) => void>} */
    const complaints = new Map();
    const { elements, changes } = group(plugin.settings, values, "", complaints);
    /** @param {Event} event */
    async function submit(event) {
      event.preventDefault();
      try {
        draw(await json(path, { method: "PUT", body: JSON.stringify(changes()) }));
        focus(holder, "button.primary");
        toast("The settings are applied.");
      } catch (error) {
        const fields = new Map(Object.entries(error instanceof ApiError ? error.fields : {}));
        complaints.forEach((complain, name) =>
          complain(fields.has(name) ? `This ${fields.get(name)}.` : ""),
        );
        if (!focus(holder, '[aria-invalid="true"]')) toast(reason(error), true);
      }
    }
    const buttons = h(
      "div",
      { class: "row" },
      h("button", { class: "primary" }, "Apply"),
      h("button", { type: "button", click: load }, "Cancel"),
    );
    fill(
      holder,
      h(
        "form",
        { class: "stack", "aria-label": "Settings", submit },
        h("h2", {}, titleOf(plugin)),
        ...elements,
        buttons,
      ),
    );
  }

  async function load() {
    try {
      draw(await json(path));
      focusGroup(holder, wantedGroup);
    } catch (error) {
      fill(holder, h("p", { class: "error" }, reason(error)));
    }
  }

  load();
  return holder;
}

/** @param {string} title @param {Setting[]} settings @param {string[]} path @param {string} here @returns {HTMLElement} */
function branch(title, settings, path, here) {
  const groups = settings
    .filter(({ type }) => type === "group")
    .map((inner) => branch(inner.title || inner.name, inner.settings, [...path, inner.name], here));
  const isShown = path[0] === here;
  // Within the plugin that is shown, a link only moves the focus, which keeps what was typed.
  const click = (/** @type {Event} */ event) => {
    if (!isShown) return;
    event.preventDefault();
    focusGroup(document.body, path.slice(1).join("."));
  };
  const anchor = h(
    "a",
    {
      href: link("settings", ...path),
      "aria-current": isShown && path.length === 1 && "true",
      click,
    },
    title,
  );
  return h("li", {}, anchor, groups.length > 0 && h("ul", {}, ...groups));
}

/** @param {string | undefined} name @param {string} wantedGroup @returns {View} */
export function settingsView(name, wantedGroup) {
  const [tree, panel] = [
    h("ul", { class: "tree", "aria-label": "Plugins with settings" }),
    h("div"),
  ];

  function update() {
    const plugins = [...store.plugins.values()].filter(({ settings }) => settings.length);
    const chosen = plugins.find((plugin) => plugin.name === (name ?? plugins[0].name));
    const here = chosen?.name ?? "";
    redraw(
      tree,
      plugins.map((plugin) => [plugin.name, plugin.title, plugin.settings]),
      () => plugins.map((plugin) => branch(titleOf(plugin), plugin.settings, [plugin.name], here)),
    );
    const none = `${name ?? "No plugin"} ${name ? "has no" : "has"} settings.`;
    redraw(panel, [chosen?.name, chosen?.settings], () => [
      chosen ? settingsForm(chosen, wantedGroup) : h("p", { class: "card" }, none),
    ]);
  }

  return {
    title: "Settings",
    element: h("div", {}, h("h1", {}, "Settings"), h("div", { class: "split" }, tree, panel)),
    update,
  };
}
