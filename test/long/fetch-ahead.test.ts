// The proxies run in this process, so that a test can move their clock.
import { create, toBinary } from "@bufbuild/protobuf";
import { afterEach, beforeAll, describe, expect, it, vi } from "vitest";
import { TreeSchema } from "../../src/model/reapi.ts";
import { startProxy } from "../../src/proxy/proxy.ts";
import { KiB, MiB, noise, sha256 } from "../support/data.ts";
import { reapi } from "../support/reapi.ts";
import { relayTo } from "../support/relay.ts";
import { folder, sharedService } from "../support/service.ts";
import { digestOf } from "../support/trees.ts";

const service = sharedService({ runners: 0 });
const post = async (caller, path, body) => caller.fetch(path, { method: "POST", body: JSON.stringify(body) });
const namesOf = (name, count) => Array.from({ length: count }, (_, i) => `${name} ${i}`);
const keyOf = (name) => `action/${sha256(name)}`;
const outputOf = (name) => `the output of ${name}`;

afterEach(() => void vi.useRealTimers());

/** A proxy on a new machine. `requests` counts those to the service, by the end of their path. */
async function machine({ token = service.token, meddle = undefined, ...options } = {}) {
  const relay = await relayTo(service.url, meddle);
  const proxy = await startProxy({ url: relay.url, token, cacheDir: folder(), ...options });
  const tool = reapi(proxy.addresses.http);
  const lookUp = (name) =>
    tool.cache.getActionResult({ actionDigest: digestOf(name) }).catch((error) => {
      if (!error.message.includes("not_found")) throw error;
    });
  return {
    relay,
    tool,
    lookUp,
    http: proxy.addresses.http,
    requests: (pattern) => relay.matching(pattern).length,
    close: () => proxy[Symbol.asyncDispose](),
    [Symbol.asyncDispose]: () => proxy[Symbol.asyncDispose](),
    store: (names, contentOf = outputOf) =>
      Promise.all(
        names.map(async (name) => {
          const [digest] = await tool.put(contentOf(name));
          const actionResult = { outputFiles: [{ path: "out.o", digest }] };
          await tool.cache.updateActionResult({ actionDigest: digestOf(name), actionResult });
        }),
      ),
    /** Asks for one action after another, and gives their outputs. */
    async build(names, { download = true } = {}) {
      const outputs = [];
      for (const name of names) {
        const digest = (await lookUp(name))?.outputFiles[0].digest;
        outputs.push(digest && (download ? String(await tool.get(digest)) : digest.hash));
      }
      return outputs;
    },
  };
}

async function built(names, options = {}, contentOf = outputOf) {
  await using first = await machine(options);
  await first.store(names, contentOf);
  return names;
}

const leaveList = (caller, names) =>
  post(caller, "usage", { uses: names.map((name) => ({ key: keyOf(name), read: "1" })) });

/** Once the proxy has fetched all that it will. */
const settled = ({ relay }, pattern) =>
  expect.poll(() => relay.matching(pattern).some(({ received }) => received > 0)).toBe(true);

describe("a build that an earlier one has left a list for", () => {
  it("takes a few requests on a new machine, with a token that only reads and a changed file", async () => {
    const names = await built(namesOf("chain", 40));
    await using next = await machine(await service.as({ role: "read" }).then(({ token }) => ({ token })));
    expect(await next.build(["changed", ...names])).toEqual([undefined, ...names.map(outputOf)]);
    expect(next.requests(/./)).toBeLessThan(20);
  });

  it("has its results before it asks, if its command is the same, and leaves no copy of the list", async () => {
    const argv = ["make", "same"];
    const names = await built(namesOf("command", 10), { argv });
    const next = await machine({ argv, build: { id: "same", tool: "make" } });
    await settled(next, /entries\/read/);
    expect(await next.build(names)).toEqual(names.map(outputOf));
    await next.close();
    expect([next.requests(/actions\/read/), next.requests(/blobs\/read/)]).toEqual([0, 2]);
    expect(next.relay.total("sent", /usage$/)).toBeLessThan(150);
    const bytes = names.slice(1).map(outputOf).join("").length;
    expect((await service.sdk().builds()).find(({ id }) => id === "same").figures).toEqual({
      prefetchedResults: 10,
      usedPrefetchedResults: 10,
      prefetchedBytes: bytes,
      usedPrefetchedBytes: bytes,
    });
  });

  it("fetches no output if it leaves them remote, and no unused guess reaches the next list", async () => {
    const names = await built(namesOf("remote", 12), { argv: ["remote"] });
    const next = await machine({ argv: ["remote"] });
    await next.build(names.slice(0, 8), { download: false });
    await next.close();
    expect([next.requests(/entries\/read/), next.requests(/blobs/)]).toEqual([1, 0]);
    const { uses } = await (await post(service, "usage/find", { keys: [keyOf(names[0])] })).json();
    expect(uses).toEqual(names.slice(0, 8).map((name) => ({ key: keyOf(name), read: "0" })));
  });

  it("follows all the lists of a large build, which asks in another order each time", async () => {
    const parts = Array.from({ length: 6 }, (_, part) => namesOf(`part ${part}`, 80));
    await built(parts.flat(), { fetchAhead: false }, () => "the same output");
    // Together they are more than a proxy fetches on a guess alone.
    for (const [part, names] of parts.entries())
      await leaveList(service, [...names, ...namesOf(`rest of part ${part}`, 6500)]);
    const inTurn = parts[0].flatMap((_, at) => parts.map((names) => names[at]));
    await using next = await machine();
    await next.build(inTurn.slice(0, 360), { download: false });
    const askedAlone = next.requests(/actions\/read/);
    expect(await next.build(inTurn.slice(360), { download: false })).not.toContain(undefined);
    expect(next.requests(/actions\/read/)).toBe(askedAlone);
  });

  it("wastes less than 5 MB if it stops matching", async () => {
    const large = (name) => noise(256 * KiB, name);
    const names = await built(namesOf("large", 32), { argv: ["large"] }, large);
    const others = await built(namesOf("others", 10), { fetchAhead: false });
    await using next = await machine({ argv: ["large"] });
    await settled(next, /entries\/read/);
    await next.build([names[0], ...others]);
    await expect.poll(() => next.relay.total("received")).toBeGreaterThan(2 * MiB);
    await next.build(others.map((name) => `${name}, a miss`));
    expect(next.relay.total("received")).toBeLessThan(5e6);
  });

  it.each([
    ["is turned off", { fetchAhead: false }, 0],
    [
      "meets a service without lists",
      { meddle: ({ route }, answer) => /usage/.test(route) && answer.writeHead(404).end() },
      1,
    ],
  ])("asks for each hit if fetching ahead %s", async (name, options, searches) => {
    const names = await built(namesOf(name, 6));
    await using next = await machine(options);
    expect(await next.build(names)).toEqual(names.map(outputOf));
    expect([/usage\/find/, /entries/, /actions\/read/].map(next.requests)).toEqual([searches, 0, 6]);
  });

  it("gets its outputs although those that were fetched ahead arrive damaged", async () => {
    const names = await built(namesOf("damaged", 6), { argv: ["damaged"] });
    const damage = (piece) =>
      piece.includes(names[4]) && piece.includes(names[5]) ? piece.fill(0, piece.length - 3) : piece;
    await using next = await machine({
      argv: ["damaged"],
      meddle: (exchange) => void (exchange.edit = damage),
    });
    await settled(next, /entries\/read/);
    expect(await next.build(names)).toEqual(names.map(outputOf));
    expect(next.requests(/actions\/read/)).toBeGreaterThan(0);
  });
});

describe("an output folder", () => {
  const contents = namesOf("in a folder", 60);
  const files = contents.map((content, index) => ({ name: String(100 + index), digest: digestOf(content) }));
  const tree = toBinary(TreeSchema, create(TreeSchema, { root: { files } }));
  async function read(on, count, afterHit = undefined) {
    await on.tool.get((await on.lookUp("folder")).outputDirectories[0].treeDigest);
    await afterHit?.();
    const got = [];
    for (const { digest } of files.slice(0, count))
      got.push(await on.tool.get(digest).then(String, () => "absent"));
    return got;
  }

  beforeAll(async () => {
    const { put, cache } = reapi(service.http);
    await put(tree, ...contents);
    const actionResult = { outputDirectories: [{ path: "out", treeDigest: digestOf(tree) }] };
    await cache.updateActionResult({ actionDigest: digestOf("folder"), actionResult });
  });

  it("is not fetched for a tool that reads two of its files", async () => {
    await using next = await machine();
    expect(await read(next, 2)).toEqual(contents.slice(0, 2));
    expect(next.requests(/blobs/)).toBe(3);
  });

  it("is fetched whole once a few of its files are read, and later confirmed in one request", async () => {
    const cacheDir = folder();
    await using first = await machine({ cacheDir });
    expect([await read(first, 60), first.requests(/blobs/)]).toEqual([contents, 5]);

    await using next = await machine({ cacheDir });
    const removal = () => service.fetch(`blobs/${sha256(contents[59])}?force=true`, { method: "DELETE" });
    const got = await read(next, 60, removal);
    expect([got, next.requests(/blobs/)]).toEqual([[...contents.slice(0, 59), "absent"], 5]);
  });
});

describe("a list is only a hint", () => {
  it("gives no hit for what another scope or namespace holds, whoever wrote the list", async () => {
    const pull = await service.as({ role: "write", scope: "pull-1" });
    const shared = await built(namesOf("shared", 6), { fetchAhead: false });
    const [ofPull, foreign] = [namesOf("of a pull request", 2), namesOf("foreign", 2)];
    await built([...shared, ...ofPull], { token: pull.token }, (name) => `poisoned ${name}`);
    await built(foreign, { namespace: "elsewhere" });
    const all = [...shared, ...ofPull, ...foreign];
    await leaveList(service, all);
    await using main = await machine();
    await main.lookUp(all[0]);
    await settled(main, /entries\/read/);
    expect(await main.build(all)).toEqual([...shared.map(outputOf), ...Array(4).fill(undefined)]);
  });

  it("stops giving a purged entry within a minute, and remembers no miss", async () => {
    const names = await built(namesOf("purged", 6), { fetchAhead: false });
    await leaveList(service, [...names, "late"]);
    await using next = await machine();
    await next.lookUp(names[0]);
    await settled(next, /entries\/read/);
    for (const name of names.slice(1, 3))
      await service.fetch(`entries?key=${keyOf(name)}`, { method: "DELETE" });
    await built(["late"]);
    expect(await next.build([names[1], "late"])).toEqual([outputOf(names[1]), outputOf("late")]);
    vi.setSystemTime(Date.now() + 31_000);
    expect(await next.build(names.slice(2))).toEqual([undefined, ...names.slice(3).map(outputOf)]);
  });

  it("gives one caller of a shared proxy nothing that was fetched for another", async () => {
    const pull = await service.as({ role: "write", scope: "pull-2" });
    const names = await built(namesOf("private", 6), { token: pull.token });
    await using shared = await machine({ callerTokens: true });
    const ask = (token, name) =>
      reapi(shared.http, {}, token).cache.getActionResult({ actionDigest: digestOf(name) });
    await ask(pull.token, names[0]);
    await settled(shared, /entries\/read/);
    await expect(ask(service.token, names[1])).rejects.toThrow("not_found");
  });
});

describe.each([
  ["ccache", (hash) => `/kv/default/ccache/${hash.slice(0, 2)}/${hash.slice(2, 40)}`, {}],
  [
    "turbo",
    (hash) => `/turbo/default/v8/artifacts/${hash.slice(0, 16)}?slug=a`,
    { "x-artifact-tag": "signed" },
  ],
  ["nx", (hash) => `/nx/default/v1/cache/${BigInt(`0x1${hash.slice(0, 15)}`)}`, {}],
])("the HTTP cache of %s", (tool, pathOf, headers) => {
  const names = namesOf(tool, 12);
  const send = ({ http }, name, init = {}) => fetch(http + pathOf(sha256(name)), init);
  const seen = async (response) => ({
    status: response.status,
    body: await response.text(),
    headers: ["etag", "content-type", "content-length", "x-artifact-tag"].map((name) =>
      response.headers.get(name),
    ),
  });

  it("is answered as the service would, in a few requests", async () => {
    const first = await machine({ argv: [tool] });
    await Promise.all(
      names.map((name) => send(first, name, { method: "PUT", body: outputOf(name), headers })),
    );
    await first.close();
    await using next = await machine({ argv: [tool] });
    await settled(next, /entries\/read/);
    for (const name of names) {
      const direct = await seen(await service.fetch(pathOf(sha256(name))));
      expect([await seen(await send(next, name)), direct.body]).toEqual([direct, outputOf(name)]);
    }
    expect(next.requests(/^GET/)).toBe(1);
  });
});

it("shows an HTTP cache's own writes and removals at once", async () => {
  const urlsAt = ({ http }) => namesOf("own", 5).map((name) => `${http}/kv/default/ccache/${sha256(name)}`);
  const first = await machine({ argv: ["own"] });
  for (const url of urlsAt(first)) await fetch(url, { method: "PUT", body: "older" });
  await first.close();
  await using next = await machine({ argv: ["own"] });
  const [read, replaced, removed] = urlsAt(next);
  await settled(next, /entries\/read/);
  await fetch(read);
  await settled(next, /blobs\/read/);
  await fetch(replaced, { method: "PUT", body: "newer" });
  await fetch(removed, { method: "DELETE" });
  expect([await (await fetch(replaced)).text(), (await fetch(removed)).status]).toEqual(["newer", 404]);
});
