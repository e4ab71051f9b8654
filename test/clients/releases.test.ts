// The programs of each release, built from its commit, against today's Worker. And a build at Cloudflare's speed.
import { execFileSync } from "node:child_process";
import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { bazelWorkspace } from "../support/bazel.ts";
import { processesIn } from "../support/bazel-facts.ts";
import { outputOf, storeToolchain } from "../support/clients.ts";
import { MiB, noise } from "../support/data.ts";
import { inventory } from "../support/disk.ts";
import { folder, launch, ROOT, sharedService, STORAGE_DELAYS } from "../support/service.ts";

const RELEASES = ["01b2269", "a6ca026", "e31967e"];

const service = sharedService({ runners: 0, env: STORAGE_DELAYS });
let toolchain;

function built(commit) {
  const cwd = folder();
  execFileSync("tar", ["x"], {
    cwd,
    input: execFileSync("git", ["archive", commit], { cwd: ROOT, maxBuffer: 64 * MiB }),
  });
  symlinkSync(join(ROOT, "node_modules"), join(cwd, "node_modules"));
  execFileSync(process.execPath, ["scripts/build.js"], { cwd });
  return cwd;
}

it.each([...RELEASES, "today"])(
  "stores, runs, and serves Bazel with the CLI, proxy and runner of %s",
  { timeout: 400_000 },
  async (release) => {
    const program = join(release === "today" ? ROOT : built(release), "bin/edgecas.js");
    const start = (args, { cwd, env } = {}) =>
      launch(process.execPath, [program, ...args], {
        cwd,
        env: { ...service.env, ...env, EDGECAS_CACHE_DIR: folder() },
      });
    const edgecas = (args, options) => outputOf(start(args, options).done);
    const runner = start(["runner", "--pool", release]);
    onTestFinished(() => runner.stop());
    await runner.until(() => runner.stderr.includes("has joined"));

    const [files, copy] = [folder({ "a/b/small": release, large: noise(5 * MiB, release) }), folder()];
    const [ref] = /tree:\w+/.exec(await edgecas(["put", files]));
    await edgecas(["get", ref, copy]);
    expect(inventory(copy)).toEqual(inventory(files));
    const output = folder();
    await edgecas([
      "run",
      "--pool",
      release,
      "--input",
      ref,
      "-o",
      output,
      "--",
      "cp",
      "a/b/small",
      "/output",
    ]);
    expect(readFileSync(join(output, "small"), "utf8")).toBe(release);

    toolchain ??= await storeToolchain(service);
    const properties = [`rootfs=${toolchain}`, `pool=${release}`];
    const workspace = bazelWorkspace(
      properties.map((each) => `build --remote_default_exec_properties=${each}\n`).join(""),
    );
    onTestFinished(() => workspace.bazel("shutdown"));
    for (const outcome of ["remote", "remote cache hit"]) {
      await outputOf(workspace.bazel("clean"));
      const printed = await edgecas(["proxy", "--", "bazel", "test", "//..."], workspace);
      expect([Object.keys(processesIn(printed)), printed]).toEqual([
        [outcome],
        expect.stringMatching(/primes_test .*PASSED/),
      ]);
    }
  },
);
