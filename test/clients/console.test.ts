// The console in real Chromium, on a service that real builds have filled.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, afterEach, beforeAll, expect, it } from "vitest";
import { bazelWorkspace } from "../support/bazel.ts";
import { inspect, openBrowser } from "../support/browser.ts";
import { outputOf } from "../support/clients.ts";
import { sha256 } from "../support/data.ts";
import { image, index, pushWith } from "../support/images.ts";
import { folder, sharedService, shell } from "../support/service.ts";

const service = sharedService();
const HOSTILE = `<img src=x onerror="document.title='run'">`;
const BUILD = `genrule(name = "words", srcs = ["text"], outs = ["words.txt"], cmd = "wc -w < $< > $@")
genrule(name = "fixed", outs = ["fixed.txt"], cmd = "sleep 0.2; echo fixed > $@")
genrule(name = "report", srcs = ["words.txt", "fixed.txt"], outs = ["report.txt"], cmd = "cat $(SRCS) > $@")`;
const job = (id, ...needs) => ({
  id,
  command: ["sh", "-c", `cat /dev/null ${needs.join(" ")}; echo ${id}`],
  inputs: Object.fromEntries(needs.map((other) => [other, `jobs:${other}/out`])),
  outputs: { out: "fd:1" },
});

let browser, page, errors, build, graph, execution;

beforeAll(async () => {
  const workspace = bazelWorkspace();
  writeFileSync(join(workspace.cwd, "BUILD"), BUILD);
  for (const text of ["one two\n", "one two three\n"]) {
    writeFileSync(join(workspace.cwd, "text"), text);
    await workspace.bazel("clean");
    build = /Invocation ID: (\S+)/.exec(
      await outputOf(service.cli(["proxy", "--", "bazel", "build", "//:report"], workspace)),
    )[1];
  }
  await workspace.bazel("shutdown");

  const sdk = service.sdk();
  graph = await sdk.followGraph(
    await sdk.startGraph({
      version: 1,
      jobs: [
        job("fetch"),
        job("library", "fetch"),
        job("main", "fetch"),
        job("link", "library", "main"),
        job("constructor", "link"),
      ],
    }),
  );
  for (const text of ["first\nsame\n", "second\nsame\n"]) {
    const files = folder({ "src/notes.txt": text, [HOSTILE]: HOSTILE });
    await service.cli(["snapshot", files, "team/app@main", "-m", "notes"]);
    execution = await shell(sdk, "cat * src/*; echo made > /output/file", { input: files });
  }
  await sdk.get("team/app@main", join(folder(), "copy"));
  await service.fetch("/v1/unused/settings");

  ({ browser, page, errors } = await openBrowser());
}, 300_000);

afterAll(() => browser?.close());
afterEach(() => expect(errors.splice(0)).toEqual([]));

const open = (path) => page.goto(`${service.url}/#/${path}`);
const shows = (text) => expect.poll(() => page.locator("main").innerText()).toMatch(text);
const click = (name, role = "link") => page.getByRole(role, { name, exact: true }).first().click();

async function fill(fields, submit) {
  for (const [label, text] of Object.entries(fields))
    await page.getByLabel(label, { exact: true }).fill(text);
  await click(submit, "button");
}

/** Chromium itself logs each refusal. */
function expectRefusal(status) {
  expect(errors).toContainEqual(expect.stringContaining(`status of ${status}`));
  errors.push(...errors.splice(0).filter((text) => !text.includes(`status of ${status}`)));
}

it("signs in once by the link that dev prints, and otherwise by a token", async () => {
  const link = /Console +(\S+)/.exec(service.child.stderr)[1];
  expect((await page.goto(link)).headers()["content-security-policy"]).toMatch(
    /^default-src 'none'; script-src 'self';/,
  );
  await shows(/Hit rate by tool/);
  await click("Sign out", "button");
  await page.goto(link);
  await shows(/This link has been used/);
  expectRefusal(403);
  await fill({ Token: "wrong" }, "Sign in");
  await shows(/token/);
  await expect.poll(() => errors.length).toBe(1);
  expectRefusal(401);
  await inspect(page, "sign-in");
  await fill({ Token: service.token }, "Sign in");
  await shows(/reapi\s+1\s+5\s+16\.7%[^]*\$5\.00[^]*List prices/);
});

it("shows an empty namespace how to connect each tool, with lines to copy", async () => {
  await page.getByLabel("Namespace").selectOption("unused");
  await shows(/Nothing is stored yet/);
  await click("turbo");
  await page.getByRole("button", { name: "Copy these lines" }).last().click();
  expect(await page.evaluate("navigator.clipboard.readText()")).toContain(
    `TURBO_API=${service.url}/turbo/unused`,
  );
});

it("shows a build on a timeline, and why a target missed, down to the line", async () => {
  await open("default/builds");
  await click("bazel build //:report");
  await click("executed");
  await page.reload();
  await shows(/\/\/:words[^]*\/\/:report/);
  await expect.poll(() => page.locator(".track").count()).toBe(2);
  await click("Why did this miss?");
  await click("text");
  await shows(/-one two\s+\+one two three/);
});

it("starts a filtered list on its first page, and says when the filter is why a list is empty", async () => {
  const targets = Array.from({ length: 70 }, (_, i) => ({
    label: `//${i < 45 ? "app" : "lib"}:t${i + 100}`,
    kind: "genrule",
    outcome: "built",
    outputs: [],
  }));
  await service.fetch("builds/wide", {
    method: "POST",
    body: JSON.stringify({ tool: "bazel", actions: [], targets }),
  });
  await open("default/builds/wide?targets=40");
  await shows(/Test took\s+built\s+\/\/app:t140/);
  await page.getByLabel("Filter by label").fill("//lib");
  await page.keyboard.press("Enter");
  await shows(/Test took\s+built\s+\/\/lib:t145/);
  for (const list of ["builds", "executions", "graphs"]) {
    await open(`default/${list}?branch=absent`);
    await shows(new RegExp(`${list}[^]*None fits the filters`, "i"));
  }
});

it("draws a graph, whose jobs lead to their executions", async () => {
  await open("default/graphs");
  await click(graph.id);
  await expect.poll(() => page.locator("svg rect").count()).toBe(5);
  expect(await page.locator("svg path").count()).toBe(5);
  await page.locator("svg a", { hasText: "link" }).click();
  await shows(/library\s+fetch\s+main\s+link/);
});

it("follows a log live, cancels and reruns", async () => {
  const request = { command: ["sh", "-c", "echo started; sleep 60"] };
  const { id } = await (
    await service.fetch("executions", { method: "POST", body: JSON.stringify(request) })
  ).json();
  await open("default/executions?state=running");
  await click("sh -c echo started; sleep 60");
  await shows(/running[^]*Log\s+Copy\s+started/);
  await click("Cancel", "button");
  await shows(/cancelled/);
  await click("Rerun", "button");
  await shows(/running[^]*Log\s+Copy\s+started/);
  expect(page.url()).not.toContain(id);
  await click("Cancel", "button");
  await shows(/cancelled/);
});

it("explains an execution against the one before, and keeps logs and names as text", async () => {
  await open(`default/executions/${execution.id}?why=1`);
  await shows(/input\s+src\/notes\.txt[^]*<img src=x onerror/);
  await open("default/browse/team%2Fapp@main");
  await click(HOSTILE);
  await shows(/Download\s+<img src=x onerror/);
  expect([await page.locator("main img").count(), await page.title()]).toEqual([0, "Browse · edgecas"]);
});

it("shows a character that would reorder a name", async () => {
  const { ref } = await service.sdk().put(folder({ "photo\u202egnp.exe": "" }));
  await open(`default/browse/${encodeURIComponent(ref)}`);
  await shows(/photo\\u202egnp\.exe/);
});

it("leads from a package to its history, consumers, changes and files", async () => {
  await open("default/packages");
  await click("team/app");
  await shows(/History of main[^]*Consumers[^]*admin\s+main/);
  await click("Changes");
  await shows(/src\/notes\.txt[^]*-first\s+\+second\s+same/);
  await open("default/browse/team%2Fapp@main");
  await click("src/");
  await click("notes.txt");
  const [download] = await Promise.all([page.waitForEvent("download"), click("Download", "button")]);
  expect([download.suggestedFilename(), readFileSync(await download.path(), "utf8")]).toEqual([
    "notes.txt",
    "second\nsame\n",
  ]);
});

it("shows an image's platforms and layers", async () => {
  const send = (method, path, body, headers) =>
    service.fetch(`/v2/default/web/${path}`, { method, body, headers });
  await pushWith(
    send,
    index([image(["base", "for amd64"]), image(["base"], { architecture: "arm64" })]),
    "1.0",
  );
  await open("default/packages/web");
  await shows(/oci linux\/amd64, linux\/arm64/);
  await click("web@1.0");
  await shows(/\/default\/web:1\.0[^]*linux\/amd64[^]*4 B[^]*9 B[^]*linux\/arm64[^]*4 B/);
  await inspect(page, "image");
});

it("draws a package's dependencies, and lists the tags of an object", async () => {
  const publish = (name, needs) =>
    service.fetch(`packages/${name}`, {
      method: "PUT",
      body: name,
      headers: { "X-Edgecas-Meta-Dependencies": needs },
    });
  await publish("shop@1.0.0", "cart@^2; gone@1");
  await publish("cart@2.1.0", "shop@1");
  await open("default/packages/shop");
  await page.locator("main").getByRole("link", { name: "Dependencies" }).click();
  await shows(/absent\s+shop@1.0.0 needs gone 1[^]*cycle\s+cart@2.1.0, shop@1.0.0/);
  expect([await page.locator("svg rect").count(), await page.locator("svg path").count()]).toEqual([3, 3]);
  await inspect(page, "dependencies");
  await click("Who needs it");
  await shows(/Who needs a package[^]*cart@2.1.0/);
  await open("default/browse/cart@2.1.0");
  await shows(/Tags that point here[^]*cart@2.1.0/);
});

it("searches by name and by the start of a digest, from the keyboard alone", async () => {
  for (const [text, found] of [
    ["app@m", /team\/app@main/],
    [sha256("made\n").slice(0, 9), /Digests[^]*5 B/],
  ]) {
    await page.locator("main").focus();
    await page.keyboard.press("/");
    await page.keyboard.press("Control+a");
    await page.keyboard.type(`${text}\n`);
    await shows(found);
  }
});

it("stores dropped files as a tree, and pages it", async () => {
  await open("default/upload");
  await page.getByPlaceholder("package@tag").fill("dropped@1");
  const dataTransfer = await page.evaluateHandle(`(() => {
    const transfer = new DataTransfer();
    for (let i = 100; i < 203; i++) transfer.items.add(new File(["same"], i + ".txt"));
    return transfer;
  })()`);
  await page.locator(".drop").dispatchEvent("drop", { dataTransfer });
  await click("Next page");
  await shows(/Reference\s+200\.txt/);
  expect(await service.sdk().list("dropped@1")).toHaveLength(103);
});

it("manages tokens, rules, remotes and retention, and shows each change in the audit log", async () => {
  await open("default/tokens");
  await fill({ Label: "nightly" }, "Create token");
  await shows(/only this once: ecas_/);
  await click("Revoke", "button");
  await shows(/revoked.*nightly/s);
  await click("Trust rules");
  await fill({ Claims: "ref=*" }, "Add rule");
  await shows(/would trust strangers/);
  expectRefusal(400);
  await fill({ Claims: "repository=acme/app" }, "Add rule");
  await shows(/Remove\s+token\.actions.*repository=acme\/app/s);
  await click("Remotes");
  await fill({ Name: "mirror", URL: "https://example.com/files" }, "Add remote");
  await shows(/https:\/\/example\.com\/files\//);
  await click("Settings");
  await fill({ Quota: "2G" }, "Save");
  await click("Make public", "button");
  await shows(/Anybody may read[^]*Saved/);
  expect((await fetch(`${service.url}/v1/default/builds`)).status).toBe(200);
  await click("Make private", "button");
  await shows(/Only its tokens/);
  await click("Retention");
  await click("Dry run", "button");
  await shows(/0 blobs and 0 entries to remove/);
  await click("Audit log");
  await shows(/settings\.change[^]*remote\.set[^]*rule\.add[^]*token\.revoke[^]*token\.create/);
});

it("finds a tool's cache entry by its key, and removes it", async () => {
  await service.fetch("/kv/default/gradle/0123abcd", { method: "PUT", body: "poison" });
  await click("Cache entries");
  await page.getByLabel("The start of a key").fill("0123ab");
  await page.keyboard.press("Enter");
  await shows(/kv\/gradle\/0123abcd\s+main\s+admin/);
  await click("Remove", "button");
  await shows(/No key starts like this/);
  expect((await service.fetch("/kv/default/gradle/0123abcd")).status).toBe(404);
});

it("says what is wrong, and offers a reader nothing that it may not do", async () => {
  await open("default/browse/absent@1");
  await shows(/There is no absent@1/);
  expectRefusal(404);
  await click("Sign out", "button");
  await open(`default/executions/${execution.id}`);
  await fill({ Token: (await service.as({ role: "read" })).token }, "Sign in");
  await shows(/succeeded/);
  expect(await page.getByText(/^(Rerun|Tokens|Upload)$/).count()).toBe(0);
  await click("Sign out", "button");
  await fill({ Token: service.token }, "Sign in");
  await shows(/Rerun/);
});

it("has no serious axe finding on any page in either theme, and fits a phone", async () => {
  const missed = (await service.sdk().buildActions(build)).find(({ outcome }) => outcome === "executed");
  const [after, before] = (await (await service.fetch("history/team/app@main")).json()).items;
  const paths = {
    ...Object.fromEntries(
      "overview connect builds executions graphs packages browse upload tokens rules remotes retention settings audit"
        .split(" ")
        .map((name) => [name, name]),
    ),
    build: `builds/${build}?why=${missed.action}`,
    entries: "entries?q=action/",
    execution: `executions/${execution.id}`,
    graph: `graphs/${graph.id}`,
    package: "packages/team%2Fapp",
    folder: "browse/team%2Fapp@main",
    file: "browse/team%2Fapp@main%2Fsrc%2Fnotes.txt",
    diff: `diff?a=${before.ref}&b=${after.ref}`,
  };
  for (const [name, path] of Object.entries(paths)) {
    await open(`default/${path}`);
    await page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))");
    await inspect(page, name);
  }
});
