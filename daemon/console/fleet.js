// The fleet: a summary, the roll-outs, the exceptions, then its plugins and its nodes.

/** @import { Candidate, Fleet, FleetException, FleetNode, FleetPlugin, Rollout, View } from "./types.js" */
import { json } from "./api.js";
import { badge, h, redraw, table } from "./dom.js";
import { MARKS, markOf, narrow, pluginNames, worstMark } from "./fleet-filter.js";
import { gist, reason, short } from "./format.js";

/** How many rows a table has until all are asked for. */
const MAX_ROWS = { candidates: 10, exceptions: 10, plugins: 10, nodes: 25 };
/** With more plugins, a node's row counts them instead of having a column for each. */
const MAX_COLUMNS = 6;
const MAX_NAMES = 3;
/** A read makes Consul send every report, so a fleet of 1,000 is read only every ten seconds. */
const PAUSE_PER_NODE_MS = 10;

/** @returns {View} */
export function fleetView() {
  /** @type {Fleet | undefined} */
  let fleet;
  let nextRead = 0;
  /** The tables and the lists of names that have been opened, which a redraw must not close. */
  const opened = new Set();

  const trouble = h("p", { class: "card alarm error" });
  const summary = h("div", { class: "row", role: "status" });
  const sections = ["Roll-outs", "Exceptions", "Plugins", "Nodes"].map((name) =>
    h("section", { class: `stack ${name.toLowerCase()}`, "aria-label": name }),
  );
  const [rollouts, exceptions, plugins, nodes] = sections;
  const [nodeBox, pluginBox] = ["Node", "Plugin"].map((name) =>
    h("input", { type: "search", placeholder: name, "aria-label": name, input: draw }),
  );
  const markBox = h(
    "select",
    { "aria-label": "State", change: draw },
    h("option", { value: "" }, "Any state"),
    ...MARKS.map((mark) => h("option", {}, mark)),
  );

  function draw() {
    if (!fleet) return;
    const live = fleet.nodes.length;
    const shown = narrow(fleet, {
      node: nodeBox.value,
      plugin: pluginBox.value,
      mark: markBox.value,
    });
    const [names, marks] = [pluginNames(shown), shown.nodes.map(worstMark)];
    const part = marks.length < live ? `${marks.length} of ` : "";
    const size = `${part}${count(live, "node")}, ${count(names.length, "plugin")}`;
    redraw(summary, [size, marks], () => [h("strong", {}, size), ...tally(marks)]);

    drawTable(rollouts, "candidates", ["Roll-out", "Candidate", "Canaries", "Progress"], {
      items: shown.rollouts.flatMap((rollout) =>
        Object.entries(rollout.candidates).map(([name, candidate]) => ({
          name,
          candidate,
          rollout,
        })),
      ),
      row: ({ name, candidate, rollout }) => candidateRow(name, candidate, rollout),
    });

    drawTable(exceptions, "exceptions", ["State", "Plugins", "Reason", "Nodes"], {
      items: shown.exceptions,
      row: (exception) => exceptionRow(exception, opened),
    });

    const hasGrid = names.length <= MAX_COLUMNS;
    const isWholeGrid = hasGrid && marks.length > 0 && marks.length <= MAX_ROWS.nodes;
    const wanted = new Map(Object.entries(shown.plugins));
    /** @param {string} name */
    const digest = (name) => h("code", {}, short(wanted.get(name) ?? null));
    drawTable(plugins, "plugins", ["Plugin", "In Consul", "Nodes"], {
      // A grid of all nodes says the same already.
      items: isWholeGrid ? [] : marksByPlugin(shown, names),
      row: ({ name, marks }) => row(h("strong", {}, name), digest(name), tallyRow(marks)),
      basis: shown.plugins,
    });

    const columns = hasGrid
      ? names.map((name) => h("th", {}, name, " ", digest(name)))
      : ["Plugins"];
    drawTable(nodes, "nodes", ["Node", ...columns], {
      items: worstFirst(shown.nodes, worstMark),
      row: (node) => nodeRow(node, hasGrid ? names : null),
      basis: [shown.plugins, names],
      whenEmpty: live ? "No node matches the filter." : "No live node reports on this prefix.",
    });
  }

  /**
   * Draws a table's first rows, with a button for the rest.
   * @template Item
   * @param {HTMLElement} section @param {keyof MAX_ROWS} what @param {(string | HTMLElement)[]} headings
   * @param {{ items: Item[], row: (item: Item) => HTMLElement, basis?: unknown, whenEmpty?: string }} content
   * `basis` is whatever else the table depends on.
   */
  function drawTable(section, what, headings, { items, row, basis, whenEmpty }) {
    const visible = opened.has(what) ? items : items.slice(0, MAX_ROWS[what]);
    const showAll = () => {
      opened.add(what);
      draw();
    };
    redraw(section, [visible, items.length, basis, whenEmpty], () => [
      items.length
        ? table(headings, h("tbody", {}, ...visible.map(row)))
        : whenEmpty && h("p", { class: "card" }, whenEmpty),
      visible.length < items.length &&
        h("p", {}, h("button", { click: showAll }, `Show all ${items.length} ${what}`)),
    ]);
  }

  async function poll() {
    if (performance.now() < nextRead) return;
    // No second read starts while this one runs.
    nextRead = Infinity;
    try {
      fleet = await json("fleet");
      draw();
      trouble.textContent = "";
    } catch (error) {
      trouble.textContent = reason(error);
    }
    nextRead = performance.now() + (fleet?.nodes.length ?? 0) * PAUSE_PER_NODE_MS;
  }

  const filters = h("div", { class: "row last" }, nodeBox, pluginBox, markBox);
  const element = h(
    "div",
    {},
    h("div", { class: "row" }, h("h1", {}, "Fleet"), filters),
    trouble,
    summary,
    ...sections,
  );
  return { title: "Fleet", element, poll };
}

/** @param {string} name @param {Candidate} candidate @param {Rollout} rollout @returns {HTMLElement} */
function candidateRow(name, { version, digest, serving, evidence }, rollout) {
  const { stage, by, canaries, soak_secs: soak } = rollout;
  let progress = "No canary serves it yet";
  if (stage !== "running") {
    progress = `It is ${stage}, and no longer served`;
  } else if (evidence) {
    const time =
      serving < canaries.length
        ? `${serving} of ${canaries.length} canaries serve it`
        : `${Math.min(evidence.served_secs, soak)} of ${soak} s`;
    const crashes = evidence.crashes ? `, ${evidence.crashes} crashes` : "";
    progress = `${time}; ${evidence.errors} of ${evidence.calls} calls failed${crashes}`;
  }
  return row(
    h("strong", {}, name),
    h("div", {}, `version ${version} `, h("code", {}, short(digest)), ` by ${by}`),
    canaries.length > MAX_NAMES ? count(canaries.length, "node") : canaries.join(", "),
    progress,
  );
}

/** @param {FleetException} exception @param {Set<string>} opened @returns {HTMLElement} */
function exceptionRow({ mark, plugins, reason: why, nodes }, opened) {
  /** A few names, or their number, which opens to them all. @param {string[]} names @param {string} noun */
  function list(names, noun) {
    if (names.length <= MAX_NAMES) return names.join(", ") || "–";
    const key = JSON.stringify([noun, mark, plugins[0], gist(why)]);
    const details = h(
      "details",
      { open: opened.has(key) },
      h("summary", {}, `${count(names.length, noun)}: ${names[0]}, …`),
      h("p", {}, names.join(", ")),
    );
    details.addEventListener("toggle", () => (details.open ? opened.add(key) : opened.delete(key)));
    return details;
  }
  return row(badge(mark), list(plugins, "plugin"), gist(why), list(nodes, "node"));
}

/** @param {FleetNode} node @param {string[] | null} columns The plugins, if each has a column. @returns {HTMLElement} */
function nodeRow({ node, error, plugins }, columns) {
  const title = h("div", {}, h("strong", {}, node), h("small", { class: "error" }, gist(error)));
  if (!columns) return row(title, tallyRow(Object.values(plugins).map(markOf)));
  return row(
    title,
    ...columns.map((name) => (Object.hasOwn(plugins, name) ? gridCell(plugins[name]) : "–")),
  );
}

/** @param {FleetPlugin} plugin @returns {HTMLElement} */
function gridCell(plugin) {
  const serving = h("code", {}, plugin.serving ? short(plugin.serving) : "nothing");
  const detail = plugin.state !== "current" && h("small", { class: "muted" }, "serving ", serving);
  const canary = plugin.candidate && h("small", { class: "muted" }, "as a canary");
  return h("div", {}, badge(markOf(plugin)), canary, detail);
}

/** Each plugin's mark on each node. @param {Fleet} fleet @param {string[]} names @returns {{ name: string, marks: string[] }[]} */
function marksByPlugin({ nodes }, names) {
  const all = names.map((name) => {
    const having = nodes.filter(({ plugins }) => Object.hasOwn(plugins, name));
    return { name, marks: having.map(({ plugins }) => markOf(plugins[name])) };
  });
  return worstFirst(all, ({ marks }) => MARKS.find((mark) => marks.includes(mark)) ?? "current");
}

/** @template Item @param {Item[]} items @param {(item: Item) => string} markFor @returns {Item[]} */
function worstFirst(items, markFor) {
  const marks = items.map(markFor);
  return MARKS.flatMap((mark) => items.filter((_, index) => marks[index] === mark));
}

/** A badge such as "3 failed" for each mark that occurs. @param {string[]} marks @returns {HTMLElement[]} */
function tally(marks) {
  return MARKS.filter((mark) => marks.includes(mark)).map((mark) => {
    const element = badge(mark);
    element.textContent = `${marks.filter((other) => other === mark).length} ${mark}`;
    return element;
  });
}

/** @param {string[]} marks @returns {HTMLElement} */
function tallyRow(marks) {
  return h("div", { class: "row" }, ...tally(marks));
}

/** @param {...(HTMLElement | string)} cells @returns {HTMLElement} */
function row(...cells) {
  return h("tr", {}, ...cells.map((cell) => h("td", {}, cell)));
}

/** @param {number} number @param {string} noun @returns {string} */
function count(number, noun) {
  return `${number} ${noun}${number === 1 ? "" : "s"}`;
}
