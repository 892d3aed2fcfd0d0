// Marks a fleet's nodes and plugins as `replug fleet` does, and narrows a fleet to some of them.

/** @import { Fleet, FleetFilter, FleetNode, FleetPlugin } from "./types.js" */

/** The worst comes first. */
export const MARKS = ["down", "failing", "failed", "drift", "pending", "warning", "current"];

/** @param {FleetPlugin} plugin @returns {string} */
export function markOf({ state, health, note }) {
  if (health && health !== "ok") return health === "down" ? "down" : "failing";
  return state === "current" && note ? "warning" : state;
}

/** The worst mark of a node and its plugins. @param {FleetNode} node @returns {string} */
export function worstMark({ error, plugins }) {
  const marks = new Set(Object.values(plugins).map(markOf));
  if (error) marks.add("warning");
  return MARKS.find((mark) => marks.has(mark)) ?? "current";
}

/** The plugins in Consul, and those that a node still has from it. @param {Fleet} fleet @returns {string[]} */
export function pluginNames({ plugins, nodes }) {
  return [...new Set([plugins, ...nodes.map((node) => node.plugins)].flatMap(Object.keys))].sort();
}

/** @param {Fleet} fleet @param {FleetFilter} filter @returns {Fleet} */
export function narrow(fleet, filter) {
  /** @param {string} name @param {string} part */
  const has = (name, part) => name.toLowerCase().includes(part.trim().toLowerCase());
  /** @param {string} mark */
  const isWanted = (mark) => !filter.mark || mark === filter.mark;

  const nodes = fleet.nodes.flatMap((node) => {
    if (!has(node.node, filter.node)) return [];
    const plugins = Object.entries(node.plugins).filter(
      ([name, plugin]) => has(name, filter.plugin) && isWanted(markOf(plugin)),
    );
    // A node with no plugin left stays only if it is itself what was asked for.
    const isMatch = !filter.plugin && (!filter.mark || (node.error && isWanted("warning")));
    return plugins.length || isMatch ? [{ ...node, plugins: Object.fromEntries(plugins) }] : [];
  });
  const plugins = Object.entries(fleet.plugins).filter(
    ([name]) =>
      has(name, filter.plugin) &&
      (!filter.mark || nodes.some((node) => Object.hasOwn(node.plugins, name))),
  );
  const names = new Set(nodes.map(({ node }) => node));
  const exceptions = fleet.exceptions.flatMap((exception) => {
    const nodes = exception.nodes.filter((name) => names.has(name));
    const plugins = exception.plugins.filter((name) => has(name, filter.plugin));
    const isOfNodes = exception.plugins.length === 0;
    const isLeft = isWanted(exception.mark) && nodes.length && (isOfNodes || plugins.length);
    return isLeft ? [{ ...exception, nodes, plugins }] : [];
  });
  const rollouts = fleet.rollouts.filter(({ candidates }) =>
    Object.keys(candidates).some((name) => has(name, filter.plugin)),
  );
  return { plugins: Object.fromEntries(plugins), nodes, exceptions, rollouts };
}
