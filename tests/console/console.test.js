import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { picture, scenario, until } from "./harness.js";

const plugin = (metadata, code) =>
  `---\n[package.metadata.replug]\n${metadata}\n---\nuse replug_sdk::prelude::*;\n${code}\n`;
const row = (page, name) =>
  page.getByRole("row").filter({ has: page.getByRole("link", { name, exact: true }) });
const see = (within, text) => within.getByText(text).first().waitFor();
const go = (page, name) =>
  page.getByRole("navigation", { name: "Views" }).getByRole("link", { name, exact: true }).click();
const shownPage = (page) => page.frameLocator("iframe:not([hidden])");

scenario(
  "an edit shows without reloading, and a broken one with its file and line",
  async (site, page) => {
    site.copyExamples(
      "add.rs",
      "counter.rs",
      "markdown.rs",
      "orders.rs",
      "stock.rs",
      "tasks",
      "textstats",
    );
    await site.start();
    await site.open(page);
    await page.evaluate(() => (window.isSamePage = true));
    await see(page, "7 of 7 serve");
    site.edit("plugins/add.rs", "x + y", "x * y");
    await row(page, "add").getByRole("cell", { name: "2", exact: true }).waitFor();
    site.edit("plugins/counter.rs", "    *count\n", "    *total\n");
    await see(row(page, "counter"), "plugins/counter.rs:13:6");
    await picture(page, "plugins");
    await page.getByRole("searchbox").fill("failed");
    assert.equal(await page.locator("tbody tr:visible").count(), 1);

    await page.getByRole("link", { name: "counter" }).click();
    await see(page, "counter.rs:13:6");
    await see(page, /Generation 1 \(\w+\) still serves/);
    await see(page.locator('.culprit[data-line="13"]'), "*total");
    await picture(page, "failure");
    await page.emulateMedia({ colorScheme: "dark" });
    await picture(page, "failure-dark");
    site.edit("plugins/counter.rs", "*total", "*count");
    await page.getByText("still serves").waitFor({ state: "detached" });

    await go(page, "Timeline");
    await see(page.getByRole("row").filter({ hasText: "update" }), "generation 2");
    await see(page.getByRole("row").filter({ hasText: "failed" }), "cannot find value");
    await picture(page, "timeline-dark");
    assert.ok(await page.evaluate(() => window.isSamePage));
  },
);

scenario(
  "a command is called from a form of its arguments, by keyboard alone",
  async (site, page) => {
    const code = `/// Joins things.
    #[command] fn join(word: &str, times: u64, loud: bool, more: Vec<u8>, end: Option<String>) -> Result<String> {
      log::info!("joining {word}");
      if more.is_empty() { return Err("nothing more".into()) }
      Ok(format!("{word} {times} {loud} {more:?} {end:?}")) }`;
    site.write("plugins/p.rs", plugin("", code));
    await site.start();
    await site.open(page);
    const tabTo = (locator) =>
      until(
        "the focus",
        async () => (
          await page.keyboard.press("Tab"),
          locator.evaluate((node) => node === document.activeElement)
        ),
      );
    await tabTo(page.getByRole("link", { name: "p", exact: true }));
    await page.keyboard.press("Enter");
    await tabTo(page.getByLabel("word"));
    await page.keyboard.type("hi");
    await tabTo(page.getByLabel("times"));
    await page.keyboard.type("18446744073709551615");
    await tabTo(page.getByLabel("loud"));
    await page.keyboard.press("Space");
    await tabTo(page.getByRole("button", { name: "Call" }));
    await page.keyboard.press("Enter");
    await see(page, "Write JSON");
    for (const [more, outcome] of [
      ["[]", "nothing more"],
      ["[1]", "hi 18446744073709551615 true [1] None"],
    ]) {
      await page.getByLabel("more").fill(more);
      await page.getByRole("button", { name: "Call" }).press("Enter");
      await see(page, outcome);
    }
    await see(page.getByLabel("Recent log"), "joining hi");
    await picture(page, "command");
    await page.getByRole("button", { name: "Reload" }).click();
    await see(page, "generation 2");
    assert.equal(await page.getByLabel("word").inputValue(), "hi");
  },
);

scenario(
  "a setting is refused at its field, cancelled, applied, and changes the answer",
  async (site, page) => {
    site.copyExamples("tasks");
    site.write(
      "plugins/vault.rs",
      plugin(
        "settings.key = { type = 'string', secret = true }",
        "#[command] fn get() -> Result<Value> { host::settings() }",
      ),
    );
    await site.start();
    await site.open(page, "#/settings");
    await page.getByLabel("Heading").fill("Never");
    await page.getByRole("link", { name: "Limits" }).click();
    await page.locator("input:focus").fill("0");
    assert.equal(await page.getByLabel("Heading").inputValue(), "Never");
    await page.getByRole("button", { name: "Apply" }).click();
    await see(page.locator(".field", { hasText: "Open tasks" }), "This must be at least 1.");
    await picture(page, "settings");
    await page.getByRole("button", { name: "Cancel" }).click();
    await until(
      "the old value",
      async () => (await page.getByLabel("Heading").inputValue()) === "Today",
    );
    await page.getByLabel("Heading").fill("This week");
    await page.getByRole("button", { name: "Apply" }).click();
    await see(page, "The settings are applied");

    await page.getByRole("link", { name: "vault" }).click();
    await page.getByLabel("key").fill("hunter2");
    await page.getByRole("button", { name: "Apply" }).click();
    await page.getByPlaceholder("set, and not shown").waitFor();
    assert.ok(!(await page.content()).includes("hunter2"));
    await site.open(page, "#/plugins/tasks");
    await page.getByRole("form", { name: "list" }).getByRole("button").click();
    await see(page, '"heading": "This week"');
  },
);

scenario("numbers keep their digits in results, settings, menus and events", async (site, page) => {
  const declared = `settings.id = { type = 'integer', default = 9007199254740993 }
    settings.rate = { type = 'number' }
    settings.pick = { type = 'integer', choices = [1, 9007199254740995] }
    pages = [{ id = 'ear', title = 'Ear', html = '<script>replug.subscribe("t", (event) => document.body.append(typeof event.data))</script><body>' }]
    shortcuts = [{ id = 'echo', caption = 'Echo', key = 'Alt+E', command = 'echo', arguments = [9007199254740997] }]`;
  const code = `use serde_json::value::RawValue;
    #[command] fn echo(json: Box<RawValue>) -> Box<RawValue> { json }
    #[command] fn get() -> Result<Value> { host::settings() }`;
  const dependency = "[dependencies]\nserde_json = { version = '1', features = ['raw_value'] }";
  site.write("plugins/p.rs", plugin(`${declared}\n${dependency}`, code));
  await site.start();
  await site.open(page, "#/plugins/p");
  const form = page.getByRole("form", { name: "echo" });
  await form
    .getByLabel("json")
    .fill('{"b":1.10,"2":[1e400, 9007199254740993],"1":[ ],"a":"[\\", "}');
  await form.getByRole("button").click();
  await see(form.getByRole("status"), '"b"');
  assert.equal(
    await form.getByRole("status").textContent(),
    '{\n  "b": 1.10,\n  "2": [\n    1e400,\n    9007199254740993\n  ],\n  "1": [],\n  "a": "[\\", "\n}',
  );
  await form.getByRole("button").press("Alt+E");
  await see(page, "Echo: 9007199254740997");

  await go(page, "Settings");
  const field = (name) => page.getByLabel(name, { exact: true });
  assert.equal(await field("id").inputValue(), "9007199254740993");
  await field("id").fill("18446744073709551615");
  await field("pick").selectOption("9007199254740995");
  await field("rate").fill("0.1234567890123456789012");
  await page.getByRole("button", { name: "Apply" }).click();
  await see(page, "This cannot be held exactly");
  await field("rate").fill(".5");
  await page.getByRole("button", { name: "Apply" }).click();
  await see(page, "The settings are applied");
  assert.equal(
    await (await fetch(site.url("v1/plugins/p/settings"))).text(),
    '{"id":18446744073709551615,"pick":9007199254740995,"rate":0.5}',
  );

  await go(page, "Ear");
  await until("the page to hear a plain number", async () => {
    await fetch(site.url("v1/topics/t"), { method: "POST", body: "9007199254740993" });
    return (await shownPage(page).locator("body").innerText()).includes("number");
  });
});

scenario("the example's page, menu, shortcut and back", async (site, page) => {
  site.copyExamples("tasks");
  await site.start();
  await site.open(page);
  await go(page, "Timeline");
  await go(page, "Tasks");
  const frame = shownPage(page);
  await frame.getByLabel("New task").fill("Water the plants");
  await frame.getByLabel("New task").press("Enter");
  await frame.getByLabel("Water the plants").check();
  await page.locator("#menus summary").click();
  await page.getByRole("button", { name: "Plan a break" }).click();
  await see(frame, "Take a break");
  await page.locator("#menus summary").press("Enter");
  await picture(page, "page");
  await page.keyboard.press("Escape");
  await frame.getByLabel("New task").fill("half typed");
  await frame.getByLabel("New task").press("Alt+x");
  await frame.getByText("Water the plants").waitFor({ state: "detached" });

  await frame.getByRole("button", { name: "Back" }).click();
  await page.getByRole("heading", { name: "Timeline" }).waitFor();
  await go(page, "Tasks");
  assert.equal(await frame.getByLabel("New task").inputValue(), "half typed");
  site.edit("plugins/tasks/list.html", "What is there to do?", "What next?");
  await frame.getByPlaceholder("What next?").waitFor();
  await see(frame, "Take a break");
  await frame.getByRole("button", { name: "Settings" }).click();
  await page.getByLabel("Heading").waitFor();
});

scenario(
  "a start page, the order of its notices, and who wins a shared or remapped key",
  async (site, page) => {
    const html = `<p id=heard></p><button onclick="replug.open('other')">Other</button><script>
    for (const name of ["beforeShow", "afterShow", "beforeHide", "afterHide"]) replug.on(name, () => { heard.append(name + " ") });
    replug.subscribe("replug.update", ({ data }) => heard.append("updated:" + data.name));</script>`;
    for (const name of ["a", "b"]) {
      const declared = `pages = [{ id = 'main', title = 'Page ${name}', start = ${name === "b"}, html = '''${html}''' }, { id = 'other', title = 'Other ${name}', html = 'elsewhere' }]
      shortcuts = [{ id = 'who', caption = 'Who ${name}', key = 'ctrl+alt+k', page = 'main', command = 'who' }]
      menus = [{ id = 'tools', caption = 'Tools' }, { id = 'who', caption = 'Ask ${name}', parent = 'tools', order = ${name === "a" ? 2 : 1}, command = 'who' }]`;
      site.write(
        `plugins/${name}.rs`,
        plugin(declared, `#[command] fn who() -> char { '${name}' }`),
      );
    }
    site.write(
      "plugins/typo.rs",
      plugin(
        "menus = [{ id = 'x', caption = 'X', command = 'nothing' }]",
        "#[command] fn who() {}",
      ),
    );
    await site.start();
    await site.open(page);
    await see(shownPage(page), "beforeShow afterShow");
    assert.match(page.url(), /pages\/b\/main$/);
    assert.deepEqual(await page.locator("#menus summary, #menus button").allTextContents(), [
      "Tools",
      "Ask b",
      "Ask a",
    ]);
    await page.keyboard.press("Control+Alt+k");
    await see(page, 'Who b: "b"');
    assert.equal(await page.getByText("Who a:").count(), 0);
    await shownPage(page).getByRole("button").click();
    await see(shownPage(page), "elsewhere");
    await page.goBack();
    await see(shownPage(page), "beforeShow afterShow beforeHide afterHide beforeShow afterShow");
    await fetch(site.url("v1/plugins/a/reload"), { method: "POST" });
    await see(shownPage(page), "updated:a");
    await go(page, "Page a");
    await page.keyboard.press("Control+Alt+k");
    await see(page, 'Who a: "a"');

    await go(page, "Shortcuts");
    await see(page, "Shared with a: Who a");
    await picture(page, "shortcuts");
    await page.getByRole("row").last().getByRole("button", { name: "Change" }).click();
    await page.keyboard.press("Alt+j");
    await page.reload();
    await see(page, "Alt+J");
    await page.keyboard.press("Alt+j");
    await see(page, 'Who b: "b"');
    await go(page, "Plugins");
    await see(row(page, "typo"), "which is no command of this plugin");
  },
);

scenario(
  "markup in every string from a plugin stays text, and a page cannot reach the token",
  async (site, page) => {
    const evil = (place) =>
      `<img src=x onerror=top.pwned=1><script>top.pwned=1</script><b>${place}</b>`;
    const svg = "data:image/svg+xml,<svg xmlns='http://www.w3.org/2000/svg' onload='top.pwned=1'/>";
    const probe = `<p id=out></p><script>
    const tries = [() => parent.sessionStorage.length, () => sessionStorage.length, () => parent.document.title, () => top.location.href = "/",
      () => fetch("/healthz", { mode: "no-cors" }), () => replug.call(".."), () => replug.call("../../other/commands/get")];
    Promise.allSettled(tries.map(async (attempt) => attempt())).then((all) => out.append(all.map(({ status }) => status).join()))</script>`;
    const declared = (
      icon,
    ) => `title = '${evil("title")}'\nicon = "${icon}"\ntags = ['${evil("tag")}']
    pages = [{ id = 'p', title = '${evil("page")}', html = '''${probe}''' }]
    menus = [{ id = 'm', caption = '${evil("menu")}', command = 'say' }]
    shortcuts = [{ id = 's', caption = '${evil("shortcut")}', key = 'Alt+${"<b>"}', command = 'say' }]
    settings.'${evil("key")}' = { type = 'string', description = '${evil("hint")}', choices = ['${evil("choice")}'] }
    settings.g = { title = '${evil("group")}', s = { type = 'string', default = '${evil("default")}' } }
    [package]\ndescription = '${evil("description")}'`;
    const code = `/// ${evil("doc")}
    #[command] fn say() -> &'static str { log::error!("${evil("log")}"); "${evil("result")}" }
    #[command] fn fail() -> Result<()> { Err("${evil("error")}".into()) }`;
    site.write("plugins/evil.rs", plugin(declared(svg), code));
    site.write("plugins/other.rs", plugin(`icon = '${evil("icon")}'`, "#[command] fn get() {}"));
    site.write(`plugins/${"<b>note"}.rs`, "");
    await site.start([], { REPLUG_TOKEN: "s3cr3t" });

    await page.goto(site.url());
    await page.getByLabel("Token").fill("wrong");
    await page.keyboard.press("Enter");
    await see(page, "refused that token");
    await picture(page, "sign-in");
    await page.getByLabel("Token").fill("s3cr3t");
    await page.keyboard.press("Enter");
    const expect = async (...places) => {
      for (const place of places)
        await page.getByText(`<b>${place}</b>`).first().waitFor({ state: "attached" });
      assert.equal(await page.locator("body b, body script, img[onerror]").count(), 0);
      assert.equal(await page.evaluate(() => window.pwned), undefined);
    };
    await expect("title", "description", "icon", "page", "menu");
    await see(page, "<b>note");
    await site.open(page, "#/plugins/evil");
    for (const command of ["say", "fail"])
      await page.getByRole("form", { name: command }).getByRole("button").click();
    await page.locator("#menus button").click();
    site.write(
      "plugins/evil.rs",
      plugin(declared(svg), `compile_error!("${evil("diagnostic")}"); // ${evil("source")}`),
    );
    await expect("tag", "doc", "result", "error", "log", "diagnostic", "source");
    for (const [view, ...places] of [
      ["Timeline", "diagnostic"],
      ["Settings", "key", "hint", "choice", "group"],
      ["Shortcuts", "shortcut"],
    ]) {
      await go(page, view);
      await expect(...places);
    }
    await site.open(page, "#/pages/evil/p");
    await see(shownPage(page), Array(7).fill("rejected").join());
  },
);

scenario(
  "it shows a start's progress, reconnects after a restart, and fits a narrow screen",
  async (site, page) => {
    site.copyExamples("add.rs", "tasks");
    site.write("plugins/broken.rs", "fn f() { 1 + }");
    const waits =
      '#[init] fn start() { while !std::path::Path::new("go").exists() { std::thread::sleep(std::time::Duration::from_millis(5)) } }';
    site.write("plugins/slow.rs", plugin("", waits));
    await site.start(["--hook-timeout", "5m"]);
    await site.open(page, "", "starting");
    await see(page, "Starting: 3 of 4 plugins are done");
    await see(row(page, "add"), "ready");
    await see(row(page, "broken"), "expected expression");
    await picture(page, "starting");
    site.write("go", "");
    await see(row(page, "slow"), "ready");

    await site.stop();
    await see(page, "reconnecting");
    fs.rmSync(path.join(site.folder, "plugins/slow.rs"));
    await site.start();
    await see(page, "2 of 3 serve");

    await page.setViewportSize({ width: 360, height: 700 });
    for (const view of [
      "plugins",
      "plugins/broken",
      "plugins/add",
      "timeline",
      "settings",
      "shortcuts",
    ]) {
      await site.open(page, `#/${view}`);
      await page
        .locator(view === "settings" ? "form" : ".card:visible")
        .first()
        .waitFor();
      assert.ok(
        await page.evaluate(() =>
          [document.body, document.querySelector("main")].every((box) => box.scrollWidth <= 360),
        ),
        view,
      );
      await picture(page, `narrow-${view.replace("/", "-")}`);
    }
    const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const light = await background();
    await page.emulateMedia({ colorScheme: "dark" });
    assert.notEqual(await background(), light);
  },
);

scenario("the fleet table follows Consul", async (site, page) => {
  const put = (name, code) =>
    fetch(`http://${process.env.CONSUL_ADDRESS}/v1/kv/fleet/${name}.rs`, {
      method: "PUT",
      body: plugin("", code),
    });
  await put("good", "#[command] fn get() {}");
  await site.start(["--consul", "fleet", "--node", "<b>web-1</b>"], {
    CONSUL_HTTP_ADDR: process.env.CONSUL_ADDRESS,
  });
  await site.open(page);
  await go(page, "Fleet");
  await see(page.getByRole("row", { name: "<b>web-1</b>" }), "current");
  await put("picky", '#[init] fn start() -> Result<()> { Err("no database".into()) }');
  await see(page, "#[init] failed: no database");
  await picture(page, "fleet");
});

scenario("the fleet shows a roll-out with its evidence", async (site, page) => {
  const put = (key, body) =>
    fetch(`http://${process.env.CONSUL_ADDRESS}/v1/kv/staged${key}`, {
      method: "PUT",
      body: JSON.stringify(body),
    });
  const digest = "ab".repeat(32);
  const release = { version: 2, digest, chunks: [], time: 1, by: "<b>ci</b>" };
  await put("/orders.replug-canary", {
    format: 1,
    id: 1,
    candidates: { orders: { release, replaces: null } },
    canaries: [{ node: "web-000", instance: "1" }],
    soak_secs: 60,
    min_calls: 20,
    max_error_rate: 0.01,
    chosen_at: Math.floor(Date.now() / 1000),
    lasts_secs: 3600,
  });
  const alter = (number, plugins) => {
    const evidence = { calls: 431, errors: 2, served_secs: 12 };
    if (number === 0) plugins.orders = { status: "ready", serving: digest, evidence };
  };
  await simulateFleet(site, "staged", { count: 2, plugins: 0, alter });
  await site.open(page, "#/fleet");
  await see(rowsOf(page, "Roll-outs"), "by <b>ci</b>");
  await see(rowsOf(page, "Roll-outs"), "12 of 60 s; 2 of 431 calls failed");
  await see(rowsOf(page, "Nodes").filter({ hasText: "web-000" }), "as a canary");
  assert.equal(await rowsOf(page, "Exceptions").count(), 0);
  await picture(page, "fleet-canary");
});

/** Starts a daemon on `prefix`, and has `count` nodes report there under a session, as real ones do. */
async function simulateFleet(site, prefix, { count, plugins, alter }) {
  const put = async (path, body) => {
    const address = `http://${process.env.CONSUL_ADDRESS}/v1/${path}`;
    return (await fetch(address, { method: "PUT", body: JSON.stringify(body) })).json();
  };
  const names = Array.from({ length: plugins }, (_, index) => `plugin-${index + 10}`);
  for (const name of names) await put(`kv/${prefix}/${name}.rs`, "");
  // The daemon's manifest lists nothing, so it has nothing to compile.
  site.write("manifest.json", '{"plugins":[]}');
  await site.start(["--consul", prefix, "--node", "viewer", "--manifest", "manifest.json"], {
    CONSUL_HTTP_ADDR: process.env.CONSUL_ADDRESS,
  });
  const digests = (await (await fetch(site.url("v1/fleet"))).json()).plugins;
  const session = (await put("session/create", { Behavior: "delete" })).ID;
  for (let number = 0; number < count; number++) {
    const entries = names.map((name) => [name, { status: "ready", serving: digests[name] }]);
    const [node, plugins] = [`web-${String(number).padStart(3, "0")}`, Object.fromEntries(entries)];
    alter(number, plugins);
    const report = { format: 1, rollout_format: 1, node, instance: "1", index: 2 ** 40, plugins };
    await put(`kv/${prefix}.replug/v1/nodes/${node}.1?acquire=${session}`, report);
  }
}

const rowsOf = (page, name) => page.getByRole("region", { name }).locator("tbody tr");

scenario("a small fleet shows every node, and a reason stays text", async (site, page) => {
  const alter = (number, plugins) => {
    if (number === 1) plugins["plugin-11"].error = "<i>no database</i>";
  };
  await simulateFleet(site, "small", { count: 2, plugins: 3, alter });
  await site.open(page, "#/fleet");
  await see(page, "3 nodes, 3 plugins");
  await see(rowsOf(page, "Exceptions").filter({ hasText: "web-001" }), "<i>no database</i>");
  await see(rowsOf(page, "Nodes").filter({ hasText: "web-000" }), "current");
  await picture(page, "fleet-3");
});

scenario("a thousand nodes are summed up, and can be filtered", async (site, page) => {
  const alter = (number, plugins) => {
    if (number < 300) plugins["plugin-17"].error = "#[init] failed: no database";
    else if (number < 310) plugins["plugin-18"].status = "building";
    else if (number === 998)
      Object.assign(plugins["plugin-59"], { health: "down", error: "it is down: it crashed" });
  };
  await simulateFleet(site, "large", { count: 999, plugins: 50, alter });
  await site.open(page, "#/fleet");
  await see(page, "1000 nodes, 50 plugins");
  await see(page.getByRole("status").filter({ hasText: "1000 nodes" }), "688 current");
  await see(rowsOf(page, "Exceptions").nth(0), "web-998");
  await see(rowsOf(page, "Exceptions").nth(1), "300 nodes: web-000");
  await see(rowsOf(page, "Exceptions").filter({ hasText: "viewer" }), "50 plugins");
  assert.equal(await rowsOf(page, "Exceptions").count(), 4);
  await see(rowsOf(page, "Nodes").first(), "web-998");
  assert.equal(await rowsOf(page, "Nodes").count(), 25);
  const overflowing = (all) => all.filter((card) => card.scrollWidth > card.clientWidth).length;
  assert.equal(await page.locator(".card").evaluateAll(overflowing), 0);
  await picture(page, "fleet-1000");

  await page.getByLabel("State").selectOption("pending");
  await see(page, "10 of 1000 nodes, 1 plugin");
  await page.getByRole("searchbox", { name: "Node" }).fill("web-305");
  assert.equal(await rowsOf(page, "Nodes").count(), 1);
  await page.getByRole("searchbox", { name: "Plugin" }).fill("plugin-17");
  await see(page, "No node matches the filter.");
  await page.getByLabel("State").selectOption("");
  await page.getByRole("searchbox", { name: "Node" }).fill("");
  await page.getByRole("button", { name: "Show all 1000 nodes" }).click();
  assert.equal(await rowsOf(page, "Nodes").count(), 1000);
});

scenario("among 500 plugins, one change redraws one row", async (site, page) => {
  for (let index = 0; index < 500; index++) site.write(`hooks/hook-${index}`, "#!/bin/sh\n", 0o755);
  await site.start(["--exec-dir", "hooks"]);
  await site.open(page);
  await see(page, "500 of 500 serve");
  await page.evaluate(() => {
    window.touched = new Set();
    const note = (changes) =>
      changes.forEach(({ target }) => window.touched.add(target.closest("tr")));
    new MutationObserver(note).observe(document.querySelector("tbody"), {
      childList: true,
      subtree: true,
    });
  });
  site.write("hooks/hook-250", "#!/bin/sh\nexit\n", 0o755);
  await page.locator("tr:has(a[href$='hook-250']) td:nth-child(4)", { hasText: "2" }).waitFor();
  assert.equal(await page.evaluate(() => window.touched.size), 1);
  const filtering = await page.getByRole("searchbox").evaluate((box) => {
    const started = performance.now();
    box.value = "hook-49";
    box.dispatchEvent(new Event("input"));
    return document.body.scrollHeight && performance.now() - started;
  });
  console.log(`filtering 500 plugins took ${filtering.toFixed(1)} ms`);
  assert.equal(await page.locator("tbody tr:visible").count(), 11);
});

scenario(
  "a plugin shows its routes, and the last and next run of each schedule",
  async (site, page) => {
    const code = `#[route("GET /hello")] fn hello() {}
    #[every("1s")] fn often() -> Result<()> { Err("<b>no disk</b>".into()) }
    #[cron("0 3 1 1 *", zone = "Europe/Berlin")] fn yearly() {}`;
    site.write("plugins/jobs.rs", plugin("", code));
    await site.start();
    await site.open(page);
    await page.getByRole("link", { name: "jobs" }).click();
    await see(page, "GET /hello");
    const rows = page.getByRole("region", { name: "Schedules" }).getByRole("row");
    await see(rows.filter({ hasText: "often" }), "failed: <b>no disk</b>");
    await see(rows.filter({ hasText: "yearly" }), "cron 0 3 1 1 * Europe/Berlin");
    await picture(page, "schedules");
  },
);

scenario("a server that takes any command is called by name", async (site, page) => {
  site.copyExamples("rest");
  await site.start(["--exec-dir", "plugins/rest", "--exec-convention", "goplugin-rest"]);
  await site.open(page);
  await page.getByRole("link", { name: "words" }).click();
  await page.getByLabel("command").fill("count");
  await page.getByLabel("input").fill('"tea or tea"');
  await page.getByRole("button", { name: "Call" }).click();
  await see(page, '"tea": 2');
});
