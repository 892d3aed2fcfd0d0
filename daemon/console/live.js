// Under `replug dev`, each page of a plugin gets this script. It is no part of the console.
// It runs among the page's own scripts, so it is no module and defines no global.

/**
 * @typedef {object} PageStatus
 * @property {string} plugin
 * @property {string | null} version
 * @property {string | null} building
 * @property {string | null} error
 * @property {{ number: number, version: string | null, text: string } | null} failure
 */

(() => {
  const page = /** @type {HTMLScriptElement} */ (document.currentScript).dataset;
  const BADGE = "right: 16px; bottom: 16px; padding: 8px 14px; border-radius: 8px";
  const SHEET = "inset: 0; padding: 24px 32px; overflow: auto; border-top: 4px solid #f26d6d";

  // A shadow root keeps the page's styles out. Styles are set by script, which a page's policy allows.
  const host = document.createElement("replug-status");
  const shadow = host.attachShadow({ mode: "open" });
  let dismissed = "";
  let shown = "";

  /**
   * @param {string} tag
   * @param {string} style
   * @param {...(Node | string)} children
   */
  function element(tag, style, ...children) {
    const made = document.createElement(tag);
    made.style.cssText = style;
    made.append(...children);
    return made;
  }

  /**
   * @param {string} role
   * @param {string} style
   * @param {...(Node | string)} children
   */
  function show(role, style, ...children) {
    const look = "background: #1b1d23; color: #eceef2; font: 14px/1.5 system-ui, sans-serif";
    const box = element(
      "div",
      `all: initial; position: fixed; z-index: 2147483647; ${look}; ${style}`,
      ...children,
    );
    box.setAttribute("role", role);
    shadow.replaceChildren(box);
    document.documentElement.append(host);
  }

  function dismiss() {
    dismissed = shown;
    host.remove();
  }

  /**
   * @param {string} id Tells it from the one that was dismissed.
   * @param {string} title
   * @param {string} text
   */
  function showProblem(id, title, text) {
    shown = id;
    if (id === dismissed) return host.remove();
    const close = element("button", "float: right; font: inherit; cursor: pointer", "Close");
    close.addEventListener("click", dismiss);
    const heading = element("h1", "margin: 0 0 16px; font-size: 18px; color: #f26d6d", title);
    const body = element("pre", "margin: 0; white-space: pre-wrap; font: 13px/1.5 monospace", text);
    show("alert", SHEET, close, heading, body);
  }

  // A browser keeps a file for a while if it is told only its date, and so would miss an edit to it.
  function fetchFilesAgain() {
    const entries = /** @type {PerformanceResourceTiming[]} */ (
      performance.getEntriesByType("resource")
    );
    const files = entries.filter(
      ({ name, initiatorType }) =>
        name.startsWith(`${location.origin}/`) &&
        ["link", "script", "css", "img"].includes(initiatorType),
    );
    const signal = AbortSignal.timeout(2000);
    return Promise.allSettled(
      files.map(async ({ name }) => (await fetch(name, { cache: "reload", signal })).blob()),
    );
  }

  async function refresh() {
    stream?.close();
    await fetchFilesAgain();
    // Reloading the answer to a form would send the form again.
    if (page.get === "true") location.reload();
    else if (document.referrer) location.replace(document.referrer);
    else history.back();
  }

  /** @param {PageStatus} status */
  function render({ plugin, version, building, error, failure }) {
    if (version !== null && version !== page.version) {
      refresh();
    } else if (building !== null) {
      dismissed = "";
      show("status", BADGE, `Building ${plugin}${building ? `: ${building}` : "…"}`);
    } else if (error !== null) {
      showProblem(error, `The newest source of ${plugin} does not serve`, error);
    } else if (failure?.version === version && failure.number > Number(page.failures)) {
      showProblem(`failure ${failure.number}`, `A request to ${plugin} has failed`, failure.text);
    } else {
      host.remove();
    }
  }

  /** @type {EventSource | undefined} */
  let stream;

  // A browser allows six connections to a server, so a hidden tab gives up its own.
  function connect() {
    stream?.close();
    if (document.hidden) return;
    stream = new EventSource(new URL(page.stream ?? "", location.href));
    stream.onmessage = (event) => render(JSON.parse(event.data));
  }

  document.addEventListener("visibilitychange", connect);
  document.addEventListener("keydown", (event) => {
    if (event.key === "Escape") dismiss();
  });
  connect();
})();
