// Nodes against plugins.

/** @import { Fleet, View } from "./types.js" */
import { json } from "./api.js";
import { badge, h, redraw, table } from "./dom.js";
import { gist, reason, short } from "./format.js";

/** @param {Fleet} fleet @returns {(HTMLElement | false)[]} */
function draw({ plugins, nodes }) {
  const names = [
    ...new Set([plugins, ...nodes.map((node) => node.plugins)].flatMap(Object.keys)),
  ].sort();
  const wanted = new Map(Object.entries(plugins));
  const rows = nodes.map(({ node, error, plugins: own }) => {
    const cells = names.map((name) => {
      if (!Object.hasOwn(own, name)) return h("td", {}, "–");
      const { state, serving, health, error: why } = own[name];
      return h(
        "td",
        {},
        badge(health && health !== "ok" ? health : state),
        state !== "current" &&
          h(
            "small",
            { class: "muted" },
            "serving ",
            h("code", {}, serving ? short(serving) : "nothing"),
          ),
        h("small", { class: "error" }, gist(why)),
      );
    });
    return h(
      "tr",
      {},
      h("td", {}, h("strong", {}, node), h("small", { class: "error" }, error)),
      ...cells,
    );
  });
  const headings = names.map((name) =>
    h("th", {}, name, " ", h("code", {}, short(wanted.get(name) ?? null))),
  );
  return [
    table(["Node", ...headings], h("tbody", {}, ...rows)),
    !nodes.length && h("p", { class: "card" }, "No live node reports on this prefix."),
  ];
}

/** @returns {View} */
export function fleetView() {
  const [trouble, holder] = [h("p", { class: "card alarm error" }), h("div", { class: "stack" })];

  async function poll() {
    try {
      /** @type {Fleet} */
      const fleet = await json("fleet");
      redraw(holder, fleet, () => draw(fleet));
      trouble.textContent = "";
    } catch (error) {
      trouble.textContent = reason(error);
    }
  }

  return { title: "Fleet", element: h("div", {}, h("h1", {}, "Fleet"), trouble, holder), poll };
}
