// What Bazel's events add to a large build of cache hits, and how soon its page opens.
import { createHash } from "node:crypto";
import { once } from "node:events";
import { mkdirSync, writeFileSync } from "node:fs";
import { createServer } from "node:http2";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { BinaryReader, BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { chromium } from "playwright-core";
import { inParallel } from "../src/model/batches.ts";
import { currentBazel } from "../test/clients/install.ts";
import { processesIn } from "../test/support/bazel-facts.ts";
import { inRoot } from "./debian.ts";
import { run } from "./processes.ts";
import { median, row, spread } from "./report.ts";
import { EDGECAS, type Options, type Service } from "./service.ts";
import { settle } from "./side-by-side.ts";

const ACTIONS_PER_TARGET = 10;
const TARGETS_PER_PACKAGE = 50;
const RULE = `def _steps(ctx):
    outputs = [ctx.actions.declare_file("%s.Step%d" % (ctx.label.name, i)) for i in range(${ACTIONS_PER_TARGET})]
    for output in outputs:
        ctx.actions.run(executable = "/usr/bin/touch", arguments = [output.path], outputs = [output], mnemonic = output.extension)
    return DefaultInfo(files = depset(outputs))

steps = rule(_steps)`;

export async function buildEvents(service: Service, { rounds, actions = 50_000 }: Options): Promise<void> {
  const cwd = service.folder();
  const packages = Math.ceil(actions / ACTIONS_PER_TARGET / TARGETS_PER_PACKAGE);
  for (const [name, text] of Object.entries({ "MODULE.bazel": "", BUILD: "", "steps.bzl": RULE }))
    writeFileSync(join(cwd, name), text);
  for (let i = 0; i < packages; i++) {
    mkdirSync(join(cwd, `p${i}`));
    writeFileSync(
      join(cwd, `p${i}/BUILD`),
      `load("//:steps.bzl", "steps")\n[steps(name = "t%d" % i) for i in range(${TARGETS_PER_PACKAGE})]`,
    );
  }
  const bazel = [await currentBazel(), `--output_user_root=${service.folder()}`];
  await using cleanUp = new AsyncDisposableStack();
  cleanUp.defer(async () => void (await run([...bazel, "shutdown"], { cwd })));
  await fillCache(service, (port) =>
    run([...bazel, "build", `--remote_cache=grpc://127.0.0.1:${port}`, "//..."], { cwd }),
  );

  const times = { with: [] as number[], without: [] as number[] };
  let link = "";
  // Round 0 warms up Bazel's server, and leaves the usage lists. The sides take turns at going first.
  for (let round = 0; round <= rounds; round++) {
    for (const side of round % 2 ? (["without", "with"] as const) : (["with", "without"] as const)) {
      await run([...bazel, "clean"], { cwd });
      settle();
      const proxy = [...EDGECAS, "proxy", "--cache-only", ...(side === "with" ? [] : ["--no-build-events"])];
      const { ms, stderr } = await run([...proxy, "--", ...bazel, "build", "//..."], {
        cwd,
        env: service.settings(),
      });
      if (Object.keys(processesIn(stderr)).join() !== "remote cache hit")
        throw new Error(`not all were hits:\n${stderr}`);
      if (round > 0) times[side].push(ms);
      link = /Streaming build results to: (\S+)/.exec(stderr)?.[1] ?? link;
    }
  }
  const added = 100 * (median(times.with) / median(times.without) - 1);
  const { counts, targetCounts } = await service.call<{
    counts: { hit: number };
    targetCounts: { built: number };
  }>(`builds/${link.split("/").at(-1)}/overview`);
  row(
    `${counts.hit} hits in ${targetCounts.built} targets`,
    `events add ${added.toFixed(1)}%`,
    `target 3: ${added < 3 ? "met" : "MISSED"}`,
  );
  row("  with events", spread(times.with));
  row("  without", spread(times.without));
  await timePage(service, link);
}

/** Running each action once would take minutes. So Bazel asks a stand-in for the results, and the service gets the same. */
async function fillCache(service: Service, build: (port: number) => Promise<unknown>): Promise<void> {
  const hash = createHash("sha256").digest("hex");
  const results = new Map<string, object>();
  // Node cannot load the generated messages as they are, so these two go by their field numbers.
  const capabilities = encode({
    1: encode({ 1: 1, 2: encode({ 1: 1 }) }),
    4: encode({ 1: 2 }),
    5: encode({ 1: 2, 2: 3 }),
  });
  const resultFor = (request: Uint8Array, metadata: Uint8Array) => {
    const [target, mnemonic] = [field(metadata, 6).toString(), field(metadata, 5).toString()];
    const path = `bazel-out/k8-fastbuild/bin/${target.slice(2).replace(":", "/")}.${mnemonic}`;
    results.set(field(field(request, 2), 1).toString(), { outputFiles: [{ path, digest: { hash } }] });
    return encode({ 2: encode({ 1: Buffer.from(path), 2: encode({ 1: Buffer.from(hash) }) }) });
  };
  const server = createServer(async (request, response) => {
    const metadata = String(request.headers["build.bazel.remote.execution.v2.requestmetadata-bin"]);
    const body = (await buffer(request)).subarray(5);
    const answer = request.url.endsWith("/GetCapabilities")
      ? capabilities
      : resultFor(body, Buffer.from(metadata, "base64"));
    const prefix = Buffer.alloc(5);
    prefix.writeUInt32BE(answer.length, 1);
    response.writeHead(200, { "content-type": "application/grpc" }).addTrailers({ "grpc-status": "0" });
    response.end(Buffer.concat([prefix, answer]));
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  await build((server.address() as AddressInfo).port).finally(() => server.close());
  await inParallel(results, 16, async ([action, result]) => {
    await service.call(`actions/${action}`, { method: "PUT", body: JSON.stringify(result) });
  });
}

function encode(fields: Record<number, number | Uint8Array>): Uint8Array {
  const writer = new BinaryWriter();
  for (const [number, value] of Object.entries(fields)) {
    if (typeof value === "number") writer.tag(Number(number), WireType.Varint).uint32(value);
    else writer.tag(Number(number), WireType.LengthDelimited).bytes(value);
  }
  return writer.finish();
}

function field(message: Uint8Array, wanted: number): Buffer {
  for (const reader = new BinaryReader(message); reader.pos < reader.len;) {
    const [number, type] = reader.tag();
    if (number === wanted) return Buffer.from(reader.bytes());
    reader.skip(type);
  }
  return Buffer.alloc(0);
}

/** Each time in a new browser profile, so with nothing cached. */
async function timePage({ folder, token }: Service, link: string): Promise<void> {
  const launcher = join(folder(), "chromium");
  const words = inRoot("chromium").map((word) => `'${word}'`);
  writeFileSync(launcher, `#!/bin/sh\nexec ${words.join(" ")} "$@"\n`, { mode: 0o755 });
  await using browser = await chromium.launch({ executablePath: launcher, args: ["--disable-gpu"] });
  const [opened, listed] = [[] as number[], [] as number[]];
  for (let round = 0; round < 5; round++) {
    await using context = await browser.newContext();
    await context.addInitScript(`localStorage.setItem("edgecas-token", ${JSON.stringify(token)})`);
    const page = await context.newPage();
    let started = performance.now();
    await page.goto(link, { waitUntil: "commit" });
    // Playwright's own waiting looks only every half second after a while.
    const shown = (selector: string) =>
      page.evaluate(`new Promise((done, fail) => {
        setTimeout(() => fail(new Error("the page does not show it")), 60000);
        const look = () => (document.querySelector(${JSON.stringify(selector)}) ? done() : setTimeout(look, 5));
        look();
      })`);
    await shown(".log");
    opened.push(performance.now() - started);
    started = performance.now();
    await page.evaluate(
      `[...document.querySelectorAll("button")].find(({ innerText }) => /actions$/.test(innerText))?.click()`,
    );
    await shown(".track");
    listed.push(performance.now() - started);
  }
  row(
    "its page, to its result and its log",
    spread(opened),
    `target 1000: ${median(opened) < 1000 ? "met" : "MISSED"}`,
  );
  row("  then all its actions, on request", spread(listed));
}
