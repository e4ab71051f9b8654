import { execFileSync } from "node:child_process";
import { generateKeyPairSync } from "node:crypto";
import { chmodSync, mkdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { MiB, noise } from "../support/data.ts";
import { inventory } from "../support/disk.ts";
import { relayTo } from "../support/relay.ts";
import { folder, sharedService, startService } from "../support/service.ts";

const service = sharedService({ runners: 0 });
const fails = (message) => ({ code: 1, stderr: expect.stringMatching(message) });

async function out(...args) {
  const { code, stdout, stderr } = await service.cli(args);
  expect(code, stderr).toBe(0);
  return stdout.trim();
}

function keyFiles() {
  const { privateKey, publicKey } = generateKeyPairSync("ed25519");
  const keys = folder({
    private: privateKey.export({ type: "pkcs8", format: "pem" }),
    public: `\uFEFF${publicKey.export({ type: "spki", format: "pem" }).replaceAll("\n", "\r\n")}`,
  });
  return { secret: join(keys, "private"), open: join(keys, "public") };
}

describe("a snapshot", () => {
  it("keeps modes and symlinks, and leaves out what is excluded", async () => {
    const kept = {
      "bin/run": "x",
      "secret/key": "k",
      "keep.log": "l",
      "sub/build": "a file",
      "a.TMP": "t",
      ".edgecasignore": Buffer.from("\uFEFF*.log\r\n!keep.log\r\nbuild/\r\n", "utf16le"),
    };
    const [root, expected, copy] = [
      folder({ ...kept, "drop.log": "", "build/x": "", "sub/a.tmp": "" }),
      folder(kept),
      join(folder(), "copy"),
    ];
    const modes = {
      "bin/run": 0o750,
      "secret/key": 0o600,
      secret: 0o700,
      "keep.log": 0o444,
      "sub/build": 0o664,
    };
    for (const each of [root, expected]) {
      for (const [path, mode] of Object.entries(modes)) chmodSync(join(each, path), mode);
      symlinkSync("secret/key", join(each, "link"));
    }
    await out("snapshot", root, "modes@v", "--exclude", "*.tmp");
    await out("get", "modes@v", copy);
    expect(inventory(copy)).toEqual(inventory(expected));
    expect(Object.keys(modes).map((path) => statSync(join(copy, path)).mode & 0o7777)).toEqual(
      Object.values(modes),
    );
    await out("get", "modes@v/secret/key", copy);
    expect(statSync(join(copy, "key")).mode & 0o777).toBe(0o600);
  });

  it("has a history to log, diff and get", async () => {
    const root = folder({ file: "one" });
    const first = await out("snapshot", root, "docs@main", "-m", "First\n\nmore", "--author", "builder");
    writeFileSync(join(root, "file"), "two");
    const second = await out("snapshot", root, "docs@main", "-m", "Second", "--author", "builder");
    expect(await out("log", "docs@main")).toMatch(
      new RegExp(`^${second} .*Z +builder +Second\n${first} .* First$`),
    );
    expect([
      await out("diff", first, "docs@main"),
      await out("cat", `${first}/file`),
      await out("log", "docs@main", "--moves"),
    ]).toEqual(["M file", "one", expect.stringMatching(/admin\n.* admin$/)]);
    const { next } = JSON.parse(await out("log", "docs@main", "--limit", "1", "--json"));
    expect(await out("log", "docs@main", "--after", next)).toMatch(/^\S+ .*First$/);
    expect(await (await service.fetch("packages/docs@main/file")).text()).toBe("two");
    await out("put", root, "--tag", "docs@plain");
    expect(await service.cli(["snapshot", root, "docs@plain"])).toMatchObject(fails(/no snapshot/));
  });

  it("is refused when its tag has moved meanwhile, rather than drop the other", async () => {
    await out("snapshot", folder({ a: "1" }), "raced@v");
    const { url } = await relayTo(
      service.url,
      async ({ route }) =>
        void (route.startsWith("PUT") && (await out("snapshot", folder({ a: "2" }), "raced@v"))),
    );
    expect(
      await service.cli(["snapshot", folder({ a: "3" }), "raced@v"], { env: { EDGECAS_URL: url } }),
    ).toMatchObject(fails(/was expected/));
    expect(await out("cat", "raced@v/a")).toBe("2");
  });

  it("that is signed is checked on reading, by the client and by the service", async () => {
    const [mine, other, root] = [keyFiles(), keyFiles(), folder({ file: "signed" })];
    const ref = await out("snapshot", root, "signed@v", "-m", "genuine", "--sign", mine.secret);
    await out("snapshot", root, "unsigned@v");
    await out("get", "signed@v", folder(), "--signer", mine.open);
    expect(await out("log", "signed@v", "--signer", mine.open)).toMatch(/signed +genuine/);
    expect(await service.cli(["get", "signed@v", folder(), "--signer", other.open])).toMatchObject(
      fails(/signed by another key/),
    );
    for (const args of [
      ["get", "unsigned@v", folder()],
      ["log", "unsigned@v"],
    ])
      expect(await service.cli([...args, "--signer", mine.open])).toMatchObject(fails(/no signed snapshot/));
    expect(await service.cli(["snapshot", root, "signed@v", "--sign", mine.open])).toMatchObject(
      fails(/no unencrypted Ed25519 private key/),
    );

    const bytes = (await service.cli(["cat", ref.replace("node", "sha256")])).bytes;
    const forged = (
      await service
        .sdk()
        .putBytes(Buffer.from(bytes.toString("latin1").replace("genuine", "altered"), "latin1"))
    ).ref.replace("sha256", "node");
    for (const args of [
      ["get", forged, folder()],
      ["log", forged],
      ["tag", "signed@v", forged],
    ])
      expect(await service.cli(args)).toMatchObject(fails(/signature is wrong/));
    expect((await service.fetch(`resolve?ref=${forged}`)).status).toBe(400);
  });
});

it("makes, shows and walks nodes, and keeps one under a key", async () => {
  const tree = await out("put", folder({ a: "x" }));
  const leaf = (
    await service.cli(["node", "make", "--data-file", "-", tree], { input: Buffer.from([255, 0]) })
  ).stdout.trim();
  const top = await out("node", "make", "--data", "top\x1b", leaf, leaf, tree);
  expect(await out("node", "show", top)).toBe(`${leaf}\n${leaf}\n${tree}\n\ntop\\x1b`);
  expect((await service.cli(["node", "show", "--data", leaf])).bytes).toEqual(Buffer.from([255, 0]));
  expect(await out("node", "walk", top)).toBe(`0 ${top}\n1 ${leaf}\n1 ${tree}`);
  expect(await service.cli(["action-cache", "get", "a key"])).toMatchObject({ code: 1, stdout: "" });
  await out("action-cache", "put", "a key", top);
  expect(await out("action-cache", "get", "a key")).toBe(top);
});

it("stores a commit's tree as it is in Git, whatever the work tree and the attributes say", async () => {
  const files = {
    ".gitattributes": "hidden export-ignore\n",
    hidden: "h",
    "a b/ü\tname": noise(100_000),
    run: "#!/bin/sh\n",
    empty: "",
  };
  const [repository, expected] = [folder(files), folder(files)];
  for (const root of [repository, expected]) {
    chmodSync(join(root, "run"), 0o755);
    symlinkSync("run", join(root, "link"));
  }
  mkdirSync(join(expected, "module"));
  const git = (...args) =>
    execFileSync(
      "git",
      ["-C", repository, "-c", "user.name=test", "-c", "user.email=test@localhost", ...args],
      { stdio: "ignore" },
    );
  git("init");
  git("add", ".");
  git("update-index", "--add", "--cacheinfo", `160000,${"1".repeat(40)},module`);
  git("commit", "-m", "start");
  writeFileSync(join(repository, "hidden"), "changed since");
  expect(await out("put", "--git", "HEAD", join(repository, "a b"))).toBe(await out("put", expected));
  for (const revision of ["absent", "--help"])
    expect(await service.cli(["put", `--git=${revision}`, repository])).toMatchObject(
      fails(/git failed: fatal/),
    );
});

it("merges trees with no file downloaded, and reports every conflict", async () => {
  const put = (files) => out("put", folder(files));
  const [base, extra, clash] = [
    await put({ "bin/a": noise(MiB), same: "s" }),
    await put({ "bin/b": "b", same: "s" }),
    await put({ "bin/a": "other", "same/inner": "" }),
  ];
  const relay = await relayTo(service.url);
  const merged = await service.cli(["tree", "merge", base, extra, `opt/x=${extra}/bin`, `${extra}/bin/b`], {
    env: { EDGECAS_URL: relay.url, EDGECAS_CACHE_DIR: folder() },
  });
  expect(merged.stdout.trim()).toBe(
    await put({ "bin/a": noise(MiB), "bin/b": "b", same: "s", "opt/x/b": "b", b: "b" }),
  );
  expect(relay.total("received")).toBeLessThan(10_000);
  const refused = await service.cli(["tree", "merge", base, clash, "--json"]);
  expect([refused.code, refused.json()]).toEqual([
    1,
    { ref: null, conflicts: ["bin/a", "same"].map((path) => ({ path, ref: clash })) },
  ]);
  expect(await out("tree", "merge", base, clash, "--overwrite")).toBe(clash);
});

describe("copy", () => {
  it("brings a snapshot with its history from another namespace, and then only what is new", async () => {
    const root = folder({ large: noise(12 * MiB), small: "one" });
    const copy = async () =>
      (
        await service.cli(["copy", "copied@v", "--from-namespace", "default", "--tag", "here@v", "--json"], {
          env,
        })
      ).json();
    const env = { EDGECAS_NAMESPACE: "mirror", EDGECAS_CACHE_DIR: folder() };
    const first = await out("snapshot", root, "copied@v");
    writeFileSync(join(root, "small"), "two");
    await out("snapshot", root, "copied@v");
    expect((await copy()).sentBytes).toBeGreaterThan(12 * MiB);
    writeFileSync(join(root, "large"), "more", { flag: "a" });
    await out("snapshot", root, "copied@v");
    expect([(await copy()).sentBytes < 3 * MiB, (await copy()).sentBytes]).toEqual([true, 0]);

    const [target, fresh] = [folder(), { env: { ...env, EDGECAS_CACHE_DIR: folder() } }];
    await service.cli(["get", "here@v", target], fresh);
    expect([inventory(target), (await service.cli(["cat", `${first}/small`], fresh)).stdout]).toEqual([
      inventory(root),
      "one",
    ]);
  });

  it("gives another service only its own token", async () => {
    const other = await startService({ runners: 0 });
    await other.fetch("packages/far@v/far.txt", { method: "PUT", body: "far" });
    const relay = await relayTo(other.url);
    const copy = (env) => service.cli(["copy", "far@v", "--from", relay.url, "--tag", "near@v"], { env });
    expect(await copy({})).toMatchObject(fails(/no token was sent/));
    expect((await copy({ EDGECAS_FROM_TOKEN: other.token })).code).toBe(0);
    expect(JSON.stringify(relay.exchanges)).not.toContain(service.token);
    const target = folder();
    await out("get", "near@v", target);
    expect(readFileSync(join(target, "far.txt"), "utf8")).toBe("far");
  });
});
