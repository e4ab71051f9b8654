// The repository's action, through the variables and files of a runner. The examples and the real tools have tests of their own.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, it } from "vitest";
import { parsePaths } from "../../src/cli/github/cached-paths.ts";
import { startJob } from "../support/github.ts";
import { relayTo } from "../support/relay.ts";
import { sharedService } from "../support/service.ts";

const service = sharedService({ runners: 0 });
let writer, reader;
beforeAll(async () => {
  const users = await Promise.all(["write", "read"].map((role) => service.as({ role })));
  [writer, reader] = users.map(({ url, token }) => ({ url, token }));
});

const filesIn = (folder) =>
  readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map(({ parentPath, name }) => join(parentPath, name).slice(folder.length + 1))
    .filter((path) => !/^\.cache\/edgecas\/|^\.bazelrc$/.test(path))
    .sort();

it("keeps what the patterns fit in the home folder and the workspace, and restores it by a prefix", async () => {
  const path = "# Downloads\r\n~/.cache\r\n  **/node_modules  \r\n!**/*.log\r\n./out/*.bin\r\nabsent\r\n";
  const first = startJob({ name: "a[1]" });
  expect((await first.use({ ...writer, path, key: "deps-1" })).outputs).toEqual({});
  const kept = ["node_modules/a", ".hidden/node_modules/b", "out/.c.bin"];
  await first.run(
    `for f in ~/.cache/pip/d ${kept.join(" ")} node_modules/e.log out/f.txt; do mkdir -p "$(dirname $f)"; echo $f > $f; done
     mkdir -p ~/.cache/edgecas; touch ~/.cache/edgecas/own`,
  );
  expect(await first.end()).toEqual({ status: "success", log: expect.stringContaining('saved "deps-1"') });

  const second = startJob({ name: "a[1]" });
  const { outputs, log } = await second.use({
    ...reader,
    path,
    key: "deps-2",
    "restore-keys": "other-\ndeps-",
  });
  expect(outputs).toEqual({ "cache-hit": "false", "cache-matched-key": "deps-1" });
  expect(log).toContain("may only read");
  expect(filesIn(second.home)).toEqual([".cache/pip/d", ...kept.map((name) => `work/a[1]/${name}`).sort()]);
  expect(existsSync(join(second.home, ".cache/edgecas/own"))).toBe(false);
  expect(await second.end()).toEqual({ status: "success", log: `::add-mask::${reader.token}\n` });
});

it("shares one proxy between its uses, saves only after a success, and stops the proxy", async () => {
  const files = { "a/file": "a", "b/file": "b" };
  const failed = startJob({ files, env: { EDGECAS_TOKEN: writer.token, RUNNER_ENVIRONMENT: "self-hosted" } });
  await failed.use({ url: `${writer.url}/`, path: "a", key: "same" });
  expect((await failed.use({ path: "b", key: "same" })).log).not.toContain("proxy is ready");
  expect((await failed.run("edgecas whoami --json")).json().rights).toContain("write");
  expect(existsSync(join(failed.home, ".bazelrc"))).toBe(false);
  await failed.run("false");
  expect((await failed.end()).log).toBe("the job has not succeeded, so nothing is saved\n".repeat(2));
  await expect(fetch(failed.env.EDGECAS_PROXY_HTTP)).rejects.toThrow();

  const passed = startJob({ files, env: { EDGECAS_TOKEN: writer.token } });
  expect((await passed.use({ url: writer.url, path: "a", key: "same" })).outputs).toEqual({});
  await passed.end();

  // A workspace of another name has the same entries, and other paths have their own.
  const later = startJob({ name: "other", env: { EDGECAS_TOKEN: writer.token } });
  const found = await later.use({ url: writer.url, path: "a", key: "same", "lookup-only": true });
  expect([found.outputs["cache-hit"], filesIn(later.workspace)]).toEqual(["true", []]);
  await later.use({ path: `${later.workspace}/a/`, key: "sa" });
  expect(readFileSync(join(later.workspace, "a/file"), "utf8")).toBe("a");
  expect(await later.use({ path: "b", key: "same", "fail-on-cache-miss": true })).toMatchObject({
    code: 1,
    log: expect.stringContaining('::error::nothing was found for "same"'),
  });
});

it("keeps the builds of two jobs of one run apart, and links each to its job", async () => {
  const env = {
    EDGECAS_TOKEN: writer.token,
    GITHUB_ACTIONS: "true",
    GITHUB_REPOSITORY: "acme/app",
    GITHUB_RUN_ID: "7",
  };
  const jobs = ["11", "12"].map((id) => startJob({ env, id }));
  await Promise.all(jobs.map((job) => job.use({ url: writer.url })));
  await Promise.all([jobs[0].run("edgecas proxy -- echo lint"), jobs[1].run("edgecas proxy -- echo unit")]);
  const { stdout } = await jobs[1].run("edgecas builds --markdown");
  expect(stdout).toContain("echo unit");
  expect(stdout).not.toContain("echo lint");
  expect(jobs[1].env.EDGECAS_BUILD_JOB).toBe("https://github.com/acme/app/actions/runs/7/job/12");
});

it("sets up Bazel's build events and Go's cache, unless the job has its own", async () => {
  async function setUp({ inputs = {}, env = {}, files = {} }) {
    const job = startJob({ files, env: { EDGECAS_TOKEN: writer.token, ...env } });
    const { log } = await job.use({ url: writer.url, ...inputs });
    return { log, go: job.env.GOCACHEPROG, rc: readFileSync(job.env.EDGECAS_BAZELRC, "utf8") };
  }
  const elsewhere = {
    ".bazelrc": "import %workspace%/.bazelrc\r\ntry-import %workspace%/tools/ci.rc\r\n",
    "tools/ci.rc": "build:ci --bes_backend=grpcs://events.test\r\n",
  };
  const [usual, own, forced, off] = await Promise.all([
    setUp({ files: { ".bazelrc": "# build --bes_backend=grpcs://events.test" } }),
    setUp({ files: elsewhere, env: { GOCACHEPROG: "" } }),
    setUp({
      files: { ...elsewhere, goenv: "GOCACHEPROG=mine\n" },
      env: { GOENV: "goenv" },
      inputs: { "build-events": true },
    }),
    setUp({ files: { "go.mod": "" }, inputs: { "build-events": false, token: writer.token } }),
  ]);
  expect([usual, own, forced, off].map(({ rc, go }) => [rc.includes("--bes_backend"), go])).toEqual([
    [true, expect.stringMatching(/^'\/.*\/edgecas' gocacheprog$/)],
    [false, ""],
    [true, undefined],
    [false, undefined],
  ]);
  expect(own.log).toMatch(/ci\.rc" has --bes_backend/);
  expect(off.log).toContain("Go is not connected");
});

it.each([
  ["the deployment is down", () => true, /edgecas\.mjs is out of reach \(it answers 503\)/],
  ["only its assets are served", (route) => route !== "GET /edgecas.mjs", /answered 503/],
  ["it has no credential", () => false, /no credential; give it "permissions: id-token: write"/],
])("lets the job go on with a warning if %s", async (_, fails, cause) => {
  const { url } = await relayTo(
    service.url,
    ({ route }, response) => fails(route) && response.writeHead(503).end(),
  );
  const job = startJob({ env: { EDGECAS_RETRY_SECONDS: "0" } });
  const { code, log } = await job.use({ url, path: "a", key: "k" });
  expect([code, job.env.TURBO_API, job.env.GOCACHEPROG]).toEqual([0, undefined, undefined]);
  expect(await job.end()).toEqual({ status: "success", log: "" });
  expect(log).toMatch(/^::warning::going on without edgecas: /);
  expect(log).toMatch(cause);
});

it("warns if the service is down when the job ends", async () => {
  let down = false;
  const { url } = await relayTo(service.url, (_, response) => down && response.writeHead(503).end());
  const job = startJob({ files: { file: "" }, env: { EDGECAS_RETRY_SECONDS: "0" } });
  await job.use({ ...writer, url, path: "file", key: "late" });
  down = true;
  expect(await job.end()).toEqual({
    status: "success",
    log: expect.stringMatching(/::warning::nothing is saved: .*503/),
  });
});

it.each([
  [{ url: "" }, 'give the input "url"'],
  [{ url: "ftp://127.0.0.1" }, "must start with https://"],
  [{ url: "/elsewhere" }, "answers 404, and not with the edgecas client"],
  [{ token: `ecas_${"0".repeat(64)}` }, "token"],
  [{ path: "a" }, 'give both the inputs "path" and "key"'],
  [{ path: "!a", key: "k" }, "names nothing to keep"],
  [{ path: "a", key: "k".repeat(2000) }, "the length of a key"],
  [{ "lookup-only": "yes\n::notice::" }, 'is "yes\\n::notice::"; write true or false'],
])("fails on the inputs %j", async (inputs, cause) => {
  const url = inputs.url?.startsWith("/") ? writer.url + inputs.url : (inputs.url ?? writer.url);
  const { code, log } = await startJob().use({ ...writer, ...inputs, url });
  expect([code, /^::error::(.*)/m.exec(log)?.[1]]).toEqual([1, expect.stringContaining(cause)]);
});

it.each([
  [["a", "!~/b"], "/srv/work", [{ text: "a", excludes: false }]],
  [["~", "!!~/b"], "/home/ci", [".", "b"].map((text) => ({ text, excludes: false }))],
  [["~/a", "b"], "/", ["home/ci/a", "srv/work/b"].map((text) => ({ text, excludes: false }))],
  [["../a"], "/", [{ text: "srv/a", excludes: false }]],
])("takes the paths %j from %s", (lines, directory, patterns) => {
  expect(parsePaths(lines, "/srv/work", "/home/ci")).toMatchObject({ directory, patterns });
});
