// Bazel 8.7 tells the proxy of a red build, and Chromium opens the link that it prints. The tests build on each other.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { afterAll, afterEach, beforeAll, expect, it } from "vitest";
import { plainText } from "../../src/model/text/terminal.ts";
import { currentBazelWorkspace } from "../support/bazel.ts";
import { inspect, openBrowser } from "../support/browser.ts";
import { outputOf } from "../support/clients.ts";
import { bytesIn } from "../support/disk.ts";
import { folder, sharedService } from "../support/service.ts";

const service = sharedService({ runners: 0 });
const marks = folder();
const HOSTILE = `<img src=x onerror="document.title='run'">`;
const FILES = {
  "app/script.bzl": `def _script(ctx):
    script = ctx.actions.declare_file(ctx.label.name + ".sh")
    ctx.actions.write(script, "#!/bin/sh\\n" + ctx.attr.script, is_executable = True)
    return DefaultInfo(executable = script)

script_test = rule(_script, attrs = {"script": attr.string()}, test = True)`,
  "app/BUILD": `load(":script.bzl", "script_test")
cc_library(name = "parser", srcs = ["parser.cc"], copts = ["-fdiagnostics-color"])
genrule(name = "manual", outs = ["manual.txt"], cmd = "sleep 0.3; echo read me > $@")
script_test(name = "good_test", script = "true")
script_test(name = "sums_test", script = """cat > $XML_OUTPUT_FILE <<'END'
<testsuite><testcase classname="Sums" name="Small"/><testcase classname="Sums" name="Carry" time="0.02">
<failure message="expected 10, got 0"><![CDATA[${HOSTILE}]]></failure></testcase></testsuite>
END
echo the first line; seq 3000; printf '\\\\033[31mcarry was lost\\\\033[0m\\\\n'; exit 1""")
script_test(name = "racy_test", flaky = True, script = "test -e ${marks}/racy || { touch ${marks}/racy; echo lost the race; exit 1; }")
script_test(name = "weather_test", script = "test -e ${marks}/sunny || { echo it rains; exit 1; }")`,
  "app/parser.cc": "int parse() { return undeclared_name; }\n",
  "typo/BUILD": 'genrule(name = "a", outs = ["a.txt"], cmd = undefined_name)',
};
const SECRETS = [
  "in-a-header",
  "in-the-rc-file",
  "in-a-variable",
  "in-an-odd-variable",
  "in-an-option",
  "in-a-url",
].map((where) => `s3cr3t-${where}`);
const JOB = {
  GITHUB_ACTIONS: "true",
  GITHUB_SERVER_URL: "https://forge.test",
  GITHUB_REPOSITORY: "acme/app",
  GITHUB_REF_NAME: "main",
  GITHUB_SHA: "9f2c41d07be3a6558c1d2e3f4a5b6c7d8e9f0a1b",
  GITHUB_RUN_ID: "41",
  GITHUB_ACTOR: "nightly",
  DEPLOY_TOKEN: SECRETS[2],
  ODD: SECRETS[3],
};

let workspace, browser, page, errors, link;
const bazel = (args, code, env = {}) =>
  outputOf(
    service.cli(["proxy", "--cache-only", "--", "bazel", ...args], {
      cwd: workspace.cwd,
      env: { ...workspace.env, ...JOB, ...env },
    }),
    code,
  );
const linkIn = (output) => /Streaming build results to: (\S+)/.exec(output)[1];
const idOf = (address) => address.split("/").at(-1);
const shows = (text, where = "main") => expect.poll(() => page.locator(where).innerText()).toMatch(text);
const click = (name, role = "link") => page.getByRole(role, { name, exact: true }).first().click();

beforeAll(async () => {
  const rc = `build --spawn_strategy=local --announce_rc --verbose_failures --bes_header=x-key=${SECRETS[1]}\n`;
  workspace = currentBazelWorkspace(rc, FILES);
  const secrets = [
    `--remote_header=Authorization=Bearer ${SECRETS[0]}`,
    `--repo_env=PASSED=${SECRETS[4]}`,
    `--build_metadata=REPO_URL=https://ci:${SECRETS[5]}@forge.test/acme/app.git`,
  ];
  [link, { browser, page, errors }] = await Promise.all([
    bazel(["test", "--keep_going", "--color=yes", "--curses=yes", "//app:all", ...secrets], 1).then(
      (output) => linkIn(plainText(output)),
    ),
    openBrowser(),
  ]);
}, 300_000);
afterAll(() => Promise.all([browser?.close(), workspace.bazel("shutdown")]));
afterEach(() => expect(errors.splice(0)).toEqual([]));

it("opens the printed link on the compile error, the failed case and the flaky test, each with its log", async () => {
  await page.goto(link);
  await page.getByLabel("Token", { exact: true }).fill(service.token);
  await click("Sign in", "button");
  await shows(
    /^bazel test --keep_going[^]*failed exit code 1 · 1 broken, 2 failed, 1 flaky, 1 passed, 1 built/,
  );
  await shows(/Who nightly\s*Repository forge.test\/acme\/app\s*Branch main\s*Commit 9f2c41d0/);
  await shows(/Error\s+ERROR: .*Compiling app\/parser.cc failed/);
  await shows(
    /broken[^]*CppCompile[^]*undeclared_name. was not declared/,
    ".failure:has-text('//app:parser')",
  );
  await shows(
    /1 of 2 cases failed\s+Sums.Carry 20 ms\s+expected 10, got 0\s+<img src=x[^]*carry was lost/,
    ".failure:has-text('//app:sums_test')",
  );
  await shows(/flaky[^]*attempt 1[^]*lost the race/, ".failure:has-text('//app:racy_test')");
  expect(await page.locator(".failure .ansi-red").allInnerTexts()).toContain("carry was lost");
  expect([
    await page.locator("main img").count(),
    await page.getByRole("link", { name: "CI job" }).getAttribute("href"),
  ]).toEqual([0, "https://forge.test/acme/app/actions/runs/41/attempts/1"]);
  await shows(
    /Console[^]*Executed 4 out of 4 tests[^]*Slowest actions[^]*Critical path[^]*Hit rate[^]*Targets[^]*Outputs[^]*app\/manual.txt/,
  );
  await inspect(page, "red-build");
  await click("Show all of test.log", "button");
  await shows(/the first line\s+1\s+2/);
  await click("app/manual.txt");
  await shows(/read me/);
});

it("prints the same for a terminal, for a program and for the job's summary page", async () => {
  const { stdout } = await service.cli(["builds", idOf(link)]);
  expect(stdout).toMatch(
    /^bazel test .*: failed with exit code 1[^]*BROKEN \/\/app:parser[^]*undeclared_name[^]*Sums.Carry: expected 10[^]*FLAKY \/\/app:racy_test[^]*Critical path/,
  );
  const build = (await service.cli(["builds", "--json", idOf(link)])).json();
  expect(build).toMatchObject({
    url: link,
    state: "failed",
    tool: expect.stringMatching(/^bazel 8\.7/),
    targets: { length: 6 },
    log: expect.stringContaining("Executed 4 out of 4"),
  });
  // The progress bar was drawn many times, and erased as often.
  expect(build.log).not.toMatch(/\[K|\[\d+ \/ \d+\]/);
  expect((await service.cli(["builds", "--markdown"], { env: JOB })).stdout).toMatch(
    /^### `bazel test [^]*#### flaky: `\/\/app:racy_test`[^]*```text\n[^`]*lost the race/,
  );
});

it("marks a test that failed and then passed on the same inputs, and says that this is why it missed", async () => {
  writeFileSync(join(marks, "sunny"), "");
  await page.goto(linkIn(await bazel(["test", "//app:weather_test"], 0, { GITHUB_REF_NAME: "retry" })));
  await shows(/succeeded 1 passed/);
  await click("Why did this miss?");
  await shows(/The action is the same as in the earlier run. That run failed, and a failure is never cached/);
  await click("//app:weather_test");
  await shows(/passed\s.*passed and failed.*retry[^]*failed\s.*passed and failed.*main/s);
  await inspect(page, "test");
  await click("Tests");
  await shows(/weather_test\s+2\s+1\s+2[^]*racy_test\s+1\s+0\s+1/);
  await inspect(page, "tests");
  await click("Builds");
  await inspect(page, "red-builds");
  await click("retry");
  await expect
    .poll(() => page.locator("tbody tr").allInnerTexts())
    .toEqual([expect.stringContaining("bazel test //app:weather_test")]);
});

it("opens on the error of a BUILD file", async () => {
  await page.goto(linkIn(await bazel(["build", "//typo:a"], 1)));
  await shows(/Error\s+ERROR: .*typo\/BUILD:1:\d+: name 'undefined_name' is not defined/);
});

it("has stored no secret of a header, a variable or a URL", async () => {
  const stored = bytesIn(service.state);
  // Blobs are stored compressed, and the profile is compressed once more.
  const { items: blobs } = await (await service.fetch("digests")).json();
  for (const { sha256 } of blobs) {
    const bytes = Buffer.from(await (await service.fetch(`blobs/${sha256}`)).bytes());
    stored.push(bytes[0] === 0x1f && bytes[1] === 0x8b ? gunzipSync(bytes) : bytes);
  }
  const found = (text) => stored.some((bytes) => bytes.includes(text));
  expect(
    ["--bes_header=x-key=<hidden>", "critical path component", "the first line"].filter(
      (text) => !found(text),
    ),
  ).toEqual([]);
  expect(SECRETS.filter(found)).toEqual([]);
});

it("fails no build for its events, where the token only reads or the service is down", async () => {
  const reader = await service.as({ role: "read" });
  const output = await bazel(["test", "//app:good_test", "--nocache_test_results"], 0, reader.env);
  expect(output).not.toMatch(/BEP|Build Event Protocol|not recorded/);
  await page.goto("about:blank");
  await service.child.stop();
  expect(await bazel(["test", "//app:good_test"], 0, { EDGECAS_RETRY_SECONDS: "0" })).toMatch(/PASSED/);
});
