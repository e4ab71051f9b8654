// Real tools in a CI job that holds no secret: through the GitHub Action, and through Bazel's credential helper.
import { readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, it } from "vitest";
import { currentBazelWorkspace } from "../support/bazel.ts";
import { processesIn } from "../support/bazel-facts.ts";
import { freshUser, outputOf, tool } from "../support/clients.ts";
import { startJob } from "../support/github.ts";
import { startIssuer } from "../support/issuer.ts";
import { relayTo } from "../support/relay.ts";
import { folder, ROOT, sharedService } from "../support/service.ts";

const service = sharedService({ runners: 0 });
const workspace = currentBazelWorkspace("", {
  "stamp/BUILD": 'genrule(name = "stamp", srcs = ["in"], outs = ["out"], cmd = "date +%N > $@")',
});
afterAll(() => workspace.bazel("shutdown"));
const GO = join(process.env.CLIENTS_ROOT, "usr/lib/go/bin");
const BUILD = "bazel clean; bazel build //stamp --spawn_strategy=local";
const resultOf = (log) => ({
  hit: processesIn(log)["remote cache hit"] === 1,
  stamp: readFileSync(join(workspace.cwd, "bazel-bin/stamp/out"), "utf8"),
});

async function trustedIssuer(...options) {
  const issuer = await startIssuer();
  for (const role of ["write", "read"])
    await service.cli([
      "trust",
      "add",
      "--issuer",
      issuer.url,
      "--claim",
      `repository=acme/${role}`,
      "--role",
      role,
      ...options,
    ]);
  writeFileSync(join(workspace.cwd, "stamp/in"), issuer.url);
  return issuer;
}

it("passes actionlint with the example workflow", async () => {
  const read = (path) => readFileSync(join(ROOT, path), "utf8");
  // Only for an action in the same repository does it check the metadata, the inputs and the outputs.
  const workflow = read("examples/ci/github-actions.yml").replace(/OWNER\/edgecas@\w+/, "./");
  const lint = (text) => {
    const own = ["action.yml", "action/main.js", "action/post.js"].map((path) => [path, read(path)]);
    const cwd = folder({ ...Object.fromEntries(own), ".git/HEAD": "", ".github/workflows/build.yml": text });
    return tool(["actionlint"], { cwd });
  };
  expect(await outputOf(lint(workflow))).toBe("");
  expect(await outputOf(lint(workflow.replace("restore-keys", "restore-key")), 1)).toContain(
    "is not defined in action",
  );
});

it("gives Bazel, ccache and Go a miss and then a hit after the one step of the GitHub Action", async () => {
  const [issuer, RUNNER_TEMP] = [await trustedIssuer(), folder()];
  async function runJob(role) {
    issuer.claims = { repository: `acme/${role}` };
    rmSync(RUNNER_TEMP, { recursive: true });
    const job = startJob({
      files: { "main.c": "int main;", "lib/go.mod": "module lib\ngo 1.24\n", "lib/lib.go": "package lib\n" },
      env: { PATH: workspace.env.PATH, RUNNER_TEMP, ...issuer.gitHubEnv },
    });
    await outputOf(job.use({ url: service.url }));
    const bazel = resultOf(await outputOf(job.run(`cd ${workspace.cwd}; ${BUILD}`)));
    const stats = await outputOf(job.run("ccache gcc -c main.c; ccache --print-stats"));
    // With a PATH that lacks edgecas, as a script may set.
    const go = await outputOf(job.run(`cd lib; PATH=${GO} go build -x -trimpath`));
    expect(await job.end()).toEqual({ status: "success", log: "" });
    return {
      ...bazel,
      ccacheHit: /^remote_storage_hit\s+1$/m.test(stats),
      goHit: !go.includes("/compile -o"),
    };
  }
  const first = await runJob("write");
  expect([first, await runJob("read")]).toMatchObject([
    { hit: false, ccacheHit: false, goHit: false },
    { hit: true, ccacheHit: true, goHit: true, stamp: first.stamp },
  ]);
  // The writer's record has outlived its proxy, and has what only Bazel's events tell.
  expect(await service.sdk().builds()).toMatchObject([
    { counts: { stored: 1 }, state: "succeeded", targetCounts: { built: 1 } },
  ]);
}, 300_000);

it("lets Bazel's HTTP cache sign in through the credential helper, also to read only and in an outage", async () => {
  let down = false;
  const relay = await relayTo(service.url, (_, response) => down && response.writeHead(503).end());
  const issuer = await trustedIssuer("--audience", relay.url);
  const [bin, rc] = [folder(), join(folder(), "bazelrc")];
  symlinkSync(join(ROOT, "bin/credential-helper.js"), join(bin, "edgecas-credential-helper"));
  const { stdout } = await service.cli(["setup", "bazel-http", "--url", relay.url]);
  writeFileSync(rc, stdout.replace("# build", "build"));
  async function build(role) {
    issuer.claims = { repository: `acme/${role}` };
    const env = {
      ...freshUser(),
      ...issuer.gitHubEnv,
      PATH: `${bin}:${workspace.env.PATH}`,
      EDGECAS_URL: relay.url,
    };
    const script = BUILD.replace("bazel build", `bazel --bazelrc=${rc} build --remote_retries=0`);
    return resultOf(await outputOf(tool(["sh", "-ec", script], { cwd: workspace.cwd, env })));
  }
  const [refused, first, second] = [await build("read"), await build("write"), await build("read")];
  expect([refused, first, second]).toMatchObject([
    { hit: false },
    { hit: false },
    { hit: true, stamp: first.stamp },
  ]);
  expect(relay.exchanges.map(({ status }) => status)).toContain(403);
  down = true;
  expect(await build("write")).toMatchObject({ hit: false });
}, 300_000);
