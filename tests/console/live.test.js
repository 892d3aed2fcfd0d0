// A plugin's own page under `replug dev`.

import assert from "node:assert/strict";
import { picture, scenario } from "./harness.js";

const SITE = `use replug_sdk::prelude::*;

#[state]
static CLICKS: State<u32> = State::new();

#[route("GET /")]
fn page() -> Response {
    let clicks = *CLICKS.lock();
    let form = "<form method=post action=click><button>Click</button></form>";
    Response::html(format!("<h1>First</h1><p>{clicks} clicks</p>{form}"))
        .with_header("content-security-policy", "default-src 'self'")
}

#[route("POST /click")]
fn click() -> Response {
    *CLICKS.lock() += 1;
    Response::html("<h1>Thanks</h1><a href=.>Back</a>")
}

#[route("GET /fail")]
fn fail() -> Response {
    panic!("<img src=x onerror=alert(1)>")
}
// ${Math.random()}
`;
const heading = (page, name) => page.getByRole("heading", { name, exact: true }).waitFor();
const problem = (page, text) => page.getByRole("alert").filter({ hasText: text }).waitFor();

scenario(
  "a save refreshes the page, an error shows as text, and state stays",
  async (site, page) => {
    site.write("site.rs", SITE);
    await page.goto(await site.dev("site.rs"));
    await heading(page, "First");
    await page.getByRole("button", { name: "Click" }).click();
    await heading(page, "Thanks");

    // The form is not sent again.
    site.edit("site.rs", "First", "Second");
    await heading(page, "Second");
    await page.getByText("1 clicks").waitFor();

    site.edit("site.rs", "{clicks} clicks", "{clacks} clicks");
    await problem(page, "cannot find value `clacks`");
    await problem(page, "site.rs:10:");
    await problem(page, "<h1>Second</h1><p>{clacks}");
    assert.equal(await page.getByRole("heading", { name: "Second", exact: true }).count(), 1);
    await picture(page, "live-error");
    await page.keyboard.press("Escape");
    await page.getByRole("alert").waitFor({ state: "detached" });

    site.edit("site.rs", "Second</h1><p>{clacks}", "Third</h1><p>{clicks}");
    await heading(page, "Third");
    await page.getByText("1 clicks").waitFor();
    assert.equal(await page.getByRole("alert").count(), 0);

    // Undoing a mistake brings no new version, and only takes the error away.
    site.edit("site.rs", "fn click()", "fn click(");
    await problem(page, "unclosed delimiter");
    site.edit("site.rs", "fn click(", "fn click()");
    await page.getByRole("alert").waitFor({ state: "detached" });
  },
);

scenario("a panic shows with its line, for a page and for a fetch", async (site, page) => {
  site.write("site.rs", SITE);
  const url = await site.dev("site.rs");
  await page.goto(url);
  await heading(page, "First");
  await page.evaluate(() => fetch("/fail"));
  await problem(page, "panicked at site.rs:22:5");
  await page.reload();
  await heading(page, "First");

  assert.equal((await page.goto(`${url}fail`)).status(), 500);
  await problem(page, '> 22 | panic!("<img src=x onerror=alert(1)>")');
  assert.equal(await page.locator("img").count(), 0);
  await picture(page, "live-panic");
  site.edit("site.rs", /panic!.*/.exec(SITE)[0], "page()");
  await heading(page, "First");
  assert.equal(await page.getByRole("alert").count(), 0);
});

scenario("a page waits for the first build, and outlasts a restart", async (site, page) => {
  const wait = `fn main() { for _ in 0..6000 {
    if std::fs::exists("${site.folder}/go").unwrap() { break }
    std::thread::sleep(std::time::Duration::from_millis(20)) } }`;
  site.write("plugins/site/Cargo.toml", '[package]\nname = "site"\nedition = "2024"');
  site.write("plugins/site/build.rs", wait);
  site.write("plugins/site/src/lib.rs", SITE);
  await page.goto(`${await site.dev("plugins")}site/`);
  await page.getByRole("status").filter({ hasText: "Building site: Compiling site" }).waitFor();
  site.write("go", "");
  await heading(page, "First");

  await site.stop();
  site.edit("plugins/site/src/lib.rs", "First", "Second");
  await site.dev("plugins");
  await heading(page, "Second");
});

scenario("a style that the browser has cached is refreshed too", async (site, page) => {
  const code = `use replug_sdk::prelude::*;
    #[route("/")] fn page() -> Response { Response::html("<link rel=stylesheet href=s.css><h1>Styled</h1>") }
    #[route("/s.css")] fn style() -> Response {
      Response::bytes("text/css", "h1 { width: 10px }").with_header("last-modified", "Mon, 01 Jan 2024 00:00:00 GMT")
    }`;
  const hasWidth = (width) =>
    page.waitForFunction((width) => document.querySelector("h1")?.offsetWidth === width, width);
  site.write("site.rs", code);
  await page.goto(await site.dev("site.rs"));
  await hasWidth(10);
  site.edit("site.rs", "10px", "20px");
  await hasWidth(20);

  site.write(
    "site.rs",
    `${code} #[init] fn start() { eprintln!("no title is given"); std::process::exit(2) }`,
  );
  await problem(page, "no title is given");
});
