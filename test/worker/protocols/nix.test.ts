import { brotliCompressSync } from "node:zlib";
import { expect, it } from "vitest";
import { sha256 } from "../../support/data.ts";
import { client } from "../support/client.ts";
import { DAY, pass, runJob, useOwnClock } from "../support/upkeep.ts";

useOwnClock();

function base32(text) {
  const number = BigInt(`0x${Buffer.from(sha256(text), "hex").reverse().toString("hex")}`);
  const digits = [...number.toString(32).padStart(52, "0")];
  return digits.map((digit) => "0123456789abcdfghijklmnpqrsvwxyz"[parseInt(digit, 32)]).join("");
}
const hashOf = (name) => base32(name).slice(-32);
const narinfoOf = (name, ...references) =>
  `StorePath: /nix/store/${hashOf(name)}-${name}\nURL: nar/${base32(name)}.nar\nCompression: none\nNarHash: sha256:${base32(name)}\n` +
  `NarSize: ${name.length}\nReferences: ${references.map((other) => `${hashOf(other)}-${other}`).join(" ")}\n`;

function nix(api = client()) {
  const send = (method, key, ...rest) => api.send(method, `/nix/${api.namespace}/${key}`, ...rest);
  const info = (method, name, ...rest) => send(method, `${hashOf(name)}.narinfo`, ...rest);
  async function push(name, ...references) {
    await send("PUT", `nar/${base32(name)}.nar`, name);
    expect((await info("PUT", name, narinfoOf(name, ...references))).status).toBe(200);
  }
  return { api, send, info, push, has: async (name) => (await info("HEAD", name)).status === 200 };
}

it("serves a path only while its archive is there", async () => {
  const { api, send, info, push, has } = nix();
  expect((await info("PUT", "app", narinfoOf("app"))).status).toBe(422);
  expect((await send("PUT", `nar/${base32("app")}.nar`, "other bytes")).status).toBe(400);
  await push("app");
  expect([await has("app"), await (await send("GET", `nar/${base32("app")}.nar`)).text()]).toEqual([
    true,
    "app",
  ]);
  await api.json("DELETE", `blobs/${sha256("app")}?force=true`);
  expect(await has("app")).toBe(false);
});

it("keeps all that a used path needs, and lets the rest expire", async () => {
  const { api, push, has } = nix();
  await push("libc");
  await push("unused", "libc");
  await push("lib", "libc", "lib");
  await push("app", "lib");
  for (let month = 0; month < 2; month++) {
    pass(20 * DAY);
    await has("app");
    await runJob(api, "gc");
  }
  expect(await Promise.all(["app", "lib", "libc", "unused"].map(has))).toEqual([true, true, true, false]);
});

it("signs a pull request's paths with the key of its scope alone", async () => {
  const main = nix();
  const branch = nix(await main.api.as({ role: "write", scope: "pr" }));
  await main.push("released");
  await branch.push("proposed");
  const [mainKey, branchKey] = (await branch.api.json("GET", "nix/keys")).keys.map(
    (key) => key.split(":")[0],
  );
  const signersOf = async (name) =>
    (await (await branch.info("GET", name)).text()).match(/(?<=^Sig: )[^:]+/gm);
  expect([await signersOf("released"), await signersOf("proposed"), await main.has("proposed")]).toEqual([
    [mainKey],
    [branchKey],
    false,
  ]);
  expect([mainKey === branchKey, (await main.api.json("GET", "nix/keys")).keys.length]).toEqual([false, 1]);
  expect((await client().json("GET", "nix/keys")).keys).not.toEqual(
    (await main.api.json("GET", "nix/keys")).keys,
  );
});

it("serves a pull request its target's paths, under a key that it trusts", async () => {
  const main = nix();
  const [target, request, other] = await Promise.all(
    [{ scope: "release" }, { scope: "pr-1", fallback: "release" }, { scope: "pr-2" }].map(async (grant) =>
      nix(await main.api.as({ role: "write", ...grant })),
    ),
  );
  await target.push("lib");
  await request.push("app", "lib");
  const seen = (name) => Promise.all([main, target, request, other].map(({ has }) => has(name)));
  expect([await seen("lib"), await seen("app")]).toEqual([
    [false, true, true, false],
    [false, false, true, false],
  ]);
  const [, ownKey] = (await request.api.json("GET", "nix/keys")).keys;
  expect((await (await request.info("GET", "lib")).text()).match(/(?<=^Sig: )[^:]+/gm)).toEqual([
    ownKey.split(":")[0],
  ]);
});

it("refuses a narinfo that Nix would read in another way, with the cause", async () => {
  const { send, info, has } = nix();
  await send("PUT", `nar/${base32("app")}.nar`, "app");
  const good = narinfoOf("app");
  for (const [text, cause] of [
    [narinfoOf("other"), /belongs under/],
    [`${good}References: ${hashOf("x")}-x\n`, /References stands twice/],
    [good.replace("nar/", "https://example.com/nar/"), /URL cannot be/],
    [good.replace(`sha256:${base32("app")}`, `sha256:${base32("x")}`), /NarHash is not/],
    [good.replace("References: ", "References: a;b"), /no name of a store path/],
    [good.replaceAll("\n", "\r\n"), /CR/],
    [good.trimEnd(), /cut off/],
    [good + "x".repeat(600_000), /over the limit/],
  ])
    expect(await (await info("PUT", "app", text)).text()).toMatch(cause);
  expect(await has("app")).toBe(false);
});

it("takes narinfos and logs that come compressed", async () => {
  const { send, info, has } = nix();
  const encoded = (text) => [brotliCompressSync(text), { "Content-Encoding": "br" }];
  await send("PUT", `nar/${base32("app")}.nar`, "app");
  await info("PUT", "app", ...encoded(narinfoOf("app")));
  await send("PUT", "log/app.drv", ...encoded("built"));
  expect([await has("app"), await (await send("GET", "log/app.drv")).text()]).toEqual([true, "built"]);
  expect((await info("PUT", "app", ...encoded("x".repeat(600_000)))).status).toBe(400);
});
