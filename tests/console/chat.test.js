// The example chat, in two tabs that are connected to different versions.

import assert from "node:assert/strict";
import { PATIENCE, picture, scenario, until } from "./harness.js";

const RUN = ["run", "plugins/apps"];
const lines = (page) => page.getByRole("listitem").allTextContents();

async function say(page, text) {
  await page.getByLabel("Your line").fill(text);
  await page.getByRole("button", { name: "Send" }).click();
}

async function allSee(pages, expected) {
  for (const page of pages) {
    await until(`${expected}`, async () => (await lines(page)).length >= expected.length);
    assert.deepEqual(await lines(page), expected);
    await page.getByRole("status").getByText(`${expected.length}`).waitFor();
  }
}

scenario("the chat goes on through a reload and a restart", async (site, early) => {
  site.copyExamples("apps/chat");
  await site.start(["--web", "127.0.0.1:0", "--profile", "dev"], {}, RUN);
  const web = site.log.match(/routes are on http:\/\/(.*)/)[1];
  const address = `http://${web}/chat`;
  // This may be the first build of axum, beside the other browser tests.
  await until("the chat", async () => (await fetch(address)).ok, 4 * PATIENCE);
  const sockets = [];
  early.on("websocket", (socket) => sockets.push(socket));
  await early.goto(address);
  await say(early, "<b>one</b>");
  await allSee([early], ["<b>one</b>"]);

  site.edit("plugins/apps/chat/chat.html", "<h1>Chat", "<h1>Edited");
  await until("the edit", async () => (await (await fetch(address)).text()).includes("Edited"));
  const late = await early.context().newPage();
  await late.goto(address);
  await say(early, "from the old version");
  await allSee([early, late], ["<b>one</b>", "from the old version"]);
  await say(late, "from the new");
  await allSee([early, late], ["<b>one</b>", "from the old version", "from the new"]);
  assert.equal(sockets.length, 1);
  await picture(early, "chat");

  const inConsole = await early.context().newPage();
  await site.open(inConsole);
  await inConsole.getByRole("link", { name: "chat" }).click();
  const fact = (label) => inConsole.locator("dl > div", { hasText: label }).locator("dd");
  await fact("Open streams").getByText("4").waitFor();
  await fact("Old versions kept").getByText("1").waitFor();

  // A stop closes the socket in good order, and the page connects again.
  const closed = early.evaluate(async () => {
    const socket = new WebSocket(new URL("socket", location.href));
    await new Promise((resolve) => (socket.onopen = resolve));
    const { code, wasClean } = await new Promise((resolve) => (socket.onclose = resolve));
    return { code, wasClean };
  });
  await fact("Open streams").getByText("5").waitFor();
  await site.stop();
  assert.deepEqual(await closed, { code: 1012, wasClean: true });
  await site.start(["--web", web, "--profile", "dev"], {}, RUN);
  await say(early, "again");
  await late.getByText("again").waitFor();
});
