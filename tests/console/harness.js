// A scratch project, a daemon on it, and a browser tab that looks at its console.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { after, test } from "node:test";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

export const PATIENCE = 120_000;
const repository = path.resolve(fileURLToPath(import.meta.url), "../../..");

const browser = await chromium.launch({
  executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
});
after(() => browser.close());

export async function until(what, holds, patience = PATIENCE) {
  for (const deadline = Date.now() + patience; !(await holds());) {
    assert.ok(Date.now() < deadline, `gave up waiting for ${what}`);
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
}

class Site {
  folder = fs.mkdtempSync(path.join(os.tmpdir(), "replug-console-"));
  address = "127.0.0.1:0";
  log = "";

  write(file, text, mode) {
    const [staged, target] = [path.join(this.folder, ".staged"), path.join(this.folder, file)];
    fs.mkdirSync(path.dirname(target), { recursive: true });
    fs.writeFileSync(staged, text, { mode });
    fs.renameSync(staged, target);
  }

  edit(file, from, to) {
    const text = fs.readFileSync(path.join(this.folder, file), "utf8");
    assert.ok(text.includes(from));
    this.write(file, text.replace(from, to));
  }

  copyExamples(...names) {
    for (const name of names) {
      fs.cpSync(path.join(repository, "plugins", name), path.join(this.folder, "plugins", name), {
        recursive: true,
      });
    }
  }

  /** Starts the daemon, on the address of the one before if there was one. */
  async start(flags = [], environment = {}, command = ["run", "plugins"]) {
    fs.mkdirSync(path.join(this.folder, "plugins"), { recursive: true });
    const options = { cwd: this.folder, env: { ...process.env, ...environment } };
    this.daemon = spawn(
      process.env.BINARY,
      [...command, "--listen", this.address, ...flags],
      options,
    );
    this.log = "";
    this.daemon.stderr.on("data", (text) => (this.log += text));
    await until("the daemon", () => /listening on .*\n/.test(this.log));
    this.address = this.log.match(/listening on http:\/\/(.*)/)[1];
  }

  /** Starts `replug dev`, and gives the address of its pages, which stays the same. */
  async dev(path) {
    await this.start(["--web", this.web ?? "127.0.0.1:0"], {}, ["dev", path]);
    this.web = this.log.match(/routes are on http:\/\/(.*)/)[1];
    return `http://${this.web}/`;
  }

  async stop() {
    if (this.daemon?.kill()) await once(this.daemon, "exit");
  }

  url(hash = "") {
    return `http://${this.address}/${hash}`;
  }

  async open(page, hash, state = "live") {
    await page.goto(this.url(hash));
    await page.locator("#connection", { hasText: state }).waitFor();
  }
}

/** A test with a site and a tab. Any script error or breach of the page's policy fails it. */
export function scenario(name, body) {
  test(name, async () => {
    const [site, errors] = [new Site(), []];
    const context = await browser.newContext({ viewport: { width: 1180, height: 720 } });
    const page = await context.newPage();
    page.setDefaultTimeout(Number(process.env.PATIENCE ?? PATIENCE));
    page.on("pageerror", (error) => errors.push(error.message));
    page.on("console", (message) => {
      // One page tries to fetch this, to show that it cannot.
      const isOwn = !message.text().includes("/healthz");
      if (isOwn && /Content Security Policy|Trusted/.test(message.text()))
        errors.push(message.text());
    });
    try {
      await body(site, page);
      assert.deepEqual(errors, []);
    } catch (error) {
      console.error(errors, site.log.slice(-3000), await page.locator("body").innerText());
      throw error;
    } finally {
      await context.close();
      await site.stop();
      fs.rmSync(site.folder, { recursive: true });
    }
  });
}

/** Saves a picture if SCREENSHOTS names a folder. */
export async function picture(page, name) {
  if (process.env.SCREENSHOTS)
    await page.screenshot({ path: path.join(process.env.SCREENSHOTS, `${name}.png`) });
}
