import { Code } from "@connectrpc/connect";
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { chmodSync, existsSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { describe, expect, it } from "vitest";
import { symlink, tar, zip } from "../../support/archives.ts";
import { MiB, noise, sha256 } from "../../support/data.ts";
import { bytesIn, hasProgram, inventory } from "../../support/disk.ts";
import { startOrigin } from "../../support/origin.ts";
import { reapi, refusal } from "../../support/reapi.ts";
import { redirectTo, startRemote } from "../../support/remotes.ts";
import { folder, sharedService } from "../../support/service.ts";

const service = sharedService({ runners: 0 });
const fails = (message) => ({ code: 1, stderr: expect.stringMatching(message) });
const remoteOf = (...args) => startRemote(service, ...args);

it("pulls a file once for all who ask at a time, and then serves it with the origin stopped", async () => {
  const body = noise(8 * MiB);
  const { origin, get } = await remoteOf({
    "/large": (response) => setTimeout(() => response.end(body), 500),
  });
  const answers = await Promise.all(Array.from({ length: 20 }, () => get("large")));
  expect([origin.requests.length, ...new Set(answers.map(({ hash }) => hash)), answers[0].source]).toEqual([
    1,
    sha256(body),
    "remote",
  ]);
  await origin.stop();
  expect(await get("large")).toMatchObject({ source: "cache", stale: false, hash: sha256(body) });
  expect((await get("other")).status).toBe(502);
});

it("revalidates an index, and serves it stale while the origin fails", async () => {
  const { origin, get } = await remoteOf({ "/index": "one", "/file": "one" }, [
    "--index",
    "^index$",
    "--index-lifetime",
    "0",
  ]);
  await get("file");
  expect([await get("index"), await get("index")]).toMatchObject([
    { source: "remote" },
    { source: "cache", stale: false, text: "one" },
  ]);
  expect(origin.requests.at(-1).status).toBe(304);
  Object.assign(origin.files, { "/index": "two", "/file": "two" });
  expect([await get("index"), await get("file")]).toMatchObject([
    { source: "remote", text: "two" },
    { source: "cache", text: "one" },
  ]);
  origin.files["/index"] = (response) => response.writeHead(503).end("sorry");
  expect(await get("index")).toMatchObject({ status: 200, source: "cache", stale: true, text: "two" });
});

it.each([
  ["a 404", 404, (response) => response.writeHead(404).end("no")],
  ["a 500", 502, (response) => response.writeHead(500).end("no")],
  ["a 206", 502, (response) => response.writeHead(206).end("part")],
  [
    "a body short of its length",
    502,
    (response) =>
      response.writeHead(200, { "Content-Length": 3 * MiB }).write(noise(2 * MiB), () => response.destroy()),
  ],
  ["a cut-off chunked body", 502, (response) => response.write("start", () => response.destroy())],
  ["a loop of redirects", 502, redirectTo("/file")],
])("never caches %s", async (_, status, answer) => {
  const { origin, get } = await remoteOf({ "/file": answer });
  expect((await get("file")).status).toBe(status);
  origin.files["/file"] = "whole";
  expect(await get("file")).toMatchObject({ source: "remote", text: "whole" });
});

it("asks the origin for nothing outside its patterns or its base", async () => {
  const { origin, get } = await remoteOf(
    { "/base/ok/a.tgz": "a" },
    ["--include", "^ok/", "--include", "(a+)+$"],
    { base: "/base" },
  );
  for (const path of [
    "secret",
    "ok/..%2f..%2fsecret",
    "ok/%252e%252e/secret",
    "ok/..%5csecret",
    "_origin/elsewhere.test/ok/a",
    `${"a".repeat(2000)}!`,
  ]) {
    expect((await get(path)).status, path).toBe(403);
  }
  expect([(await get("ok/a.tgz?ignored")).text, origin.requests.map(({ url }) => url)]).toEqual([
    "a",
    ["/base/ok/a.tgz"],
  ]);
});

it("follows redirects only to its own origins, and keeps its credentials at home and out of sight", async () => {
  const [allowed, stranger] = [await startOrigin({ "/file": "moved" }), await startOrigin({ "/file": "no" })];
  const files = {
    "/near": redirectTo("/away"),
    "/away": redirectTo(`${allowed.url}/file`),
    "/astray": redirectTo(`${stranger.url}/file`),
  };
  const options = ["--allow-origin", allowed.url, "--user", "me", "--secret-from", "SECRET"];
  const { origin, get } = await remoteOf(files, options, { env: { SECRET: "hunter2" } });
  expect([(await get("near")).text, await get("astray")]).toMatchObject([
    "moved",
    { status: 403, text: expect.stringContaining("--allow-origin") },
  ]);
  const sent = ({ requests }) => requests.map(({ headers }) => headers.authorization);
  const basic = btoa("me:hunter2");
  expect([sent(origin), sent(allowed), sent(stranger)]).toEqual([
    Array(3).fill(`Basic ${basic}`),
    [undefined],
    [],
  ]);

  const shown = await Promise.all(
    [
      ["remote", "list", "--json"],
      ["audit", "--json"],
    ].map(async (args) => (await service.cli(args)).stdout),
  );
  expect(shown[0]).toContain('"hasCredentials": true');
  for (const text of [...shown, ...bytesIn(service.state, /d1/)])
    expect(text.includes(basic) || text.includes("hunter2")).toBe(false);
});

it("rewrites an index's links wherever its pieces are cut, and no file's", async () => {
  const files = await startOrigin({ "/p/a.whl": "wheel" });
  const { origin, served, get } = await remoteOf({}, ["--preset", "pypi", "--allow-origin", files.url]);
  const page = (own, other, root) =>
    `<a href="${own}p/é"><a href="${other}p/a.whl"><a href="${root}p"><a href="//cdn.test/p">`.repeat(20_000);
  const original = page(`${origin.url}/`, `${files.url}/`, "/");
  Object.assign(origin.files, { "/simple/a/": original, "/notes.txt": original });
  const elsewhere = `_origin/${new URL(files.url).host.replace(":", "_")}/`;
  expect((await get("simple/a/")).hash).toBe(sha256(page(served, served + elsewhere, served)));
  expect([(await get("notes.txt")).hash, (await get(`${elsewhere}p/a.whl`)).text]).toEqual([
    sha256(original),
    "wheel",
  ]);
});

it.each([
  ["alpine", "v3.20/main/x86_64/APKINDEX.tar.gz", "v3.20/main/x86_64/zlib-1.3-r0.apk"],
  ["rpm", "9/os/repodata/repomd.xml", `9/os/repodata/${sha256("primary")}-primary.xml.gz`],
  [
    "apt",
    "dists/stable/main/binary-amd64/Packages.xz",
    `dists/stable/main/binary-amd64/by-hash/SHA256/${sha256("x")}`,
  ],
  ["maven", "a/b/1-SNAPSHOT/b-1-SNAPSHOT.jar.sha1", "a/b/1-SNAPSHOT/b-1-20260101.000000-1.jar"],
  ["go", "a.test/b/@v/v1.2.info", "a.test/b/@v/v0.0.0-20260101000000-0123456789ab.info"],
  ["cargo", "do/wn/download", "crates/download/1.0.0-rc.1/download"],
])("knows the indexes of %s", async (preset, index, file) => {
  const { origin, get } = await remoteOf({ [`/${index}`]: "i", [`/${file}`]: "f" }, [
    "--preset",
    preset,
    "--index-lifetime",
    "0",
  ]);
  for (const path of [index, file, index, file]) await get(path);
  expect(origin.requests.map(({ url }) => url.slice(1))).toEqual([index, file, index]);
});

it("has cargo send its token only where the crates come through the remote", async () => {
  const { origin, served, get } = await remoteOf({}, ["--preset", "cargo", "--index-lifetime", "0"]);
  const through = async (config) => (
    (origin.files["/config.json"] = JSON.stringify(config)),
    get("config.json")
  );
  const own = await through({ dl: `${origin.url}/{crate}/{version}.crate`, api: origin.url });
  expect(JSON.parse(own.text)).toEqual({ dl: `${served}{crate}/{version}.crate`, "auth-required": true });
  const foreign = await through({ dl: "https://crates.test/crates", "auth-required": true });
  expect(JSON.parse(foreign.text)).toEqual({ dl: "https://crates.test/crates", "auth-required": false });
  expect(await through(null)).toMatchObject({ status: 502, text: expect.stringContaining("sparse index") });
});

it("starts anew when it is pointed elsewhere, and is gone once removed", async () => {
  const [{ name, get }, other] = [await remoteOf({ "/file": "old" }), await startOrigin({ "/file": "new" })];
  await get("file");
  await service.cli(["remote", "add", name, other.url]);
  expect((await get("file")).text).toBe("new");
  await service.cli(["remote", "remove", name]);
  expect((await get("file")).status).toBe(404);
});

it.each([
  [["ftp://origin.test"], /http:\/\/ or https:\/\//],
  [["https://me:hunter2@origin.test"], /^(?!.*hunter2).*no user or password/],
  [["https://origin.test", "--include", "("], /no regular expression/],
  [["https://origin.test", "--secret-from", "UNSET"], /variable that is set/],
])("refuses the remote %j", async (args, message) => {
  expect(await service.cli(["remote", "add", "bad", ...args])).toMatchObject(fails(message));
});

const ENTRIES = [
  { path: "lib-1/run", body: "#!/bin/sh\n", mode: 0o755 },
  { path: "lib-1/src/ü.c", body: noise(300_000), mode: 0o644 },
];
const TAR = tar([...ENTRIES, symlink("lib-1/link", "run")]);

async function treeOfEntries() {
  const root = folder(Object.fromEntries(ENTRIES.map(({ path, body }) => [path.slice(6), body])));
  chmodSync(join(root, "run"), 0o755);
  symlinkSync("run", join(root, "link"));
  return { root, ref: (await service.sdk().put(root)).ref };
}

describe("fetch", () => {
  it.each([
    ["tar.gz", () => gzipSync(TAR)],
    [
      "zip",
      () =>
        zip([
          ...ENTRIES.map((entry) => ({ ...entry, mode: 0o100000 | entry.mode })),
          { path: "lib-1/link", body: "run", mode: 0o120777 },
        ]),
    ],
    ...(hasProgram("xz") ? [["tar.xz", () => execFileSync("xz", { input: TAR })]] : []),
  ])("turns a %s into a tree", async (_, build) => {
    const archive = await build();
    const { origin } = await remoteOf({ "/lib?v=1": archive });
    const fetched = await service.cli([
      "fetch",
      `${origin.url}/lib?v=1`,
      "--sha256",
      sha256(archive).toUpperCase(),
      "--subdir",
      "lib-1",
    ]);
    expect(fetched.stdout.trim(), fetched.stderr).toBe((await treeOfEntries()).ref);
  });

  it("names what is wrong, and contacts no origin that has no remote", async () => {
    const damaged = await zip([{ path: "a", body: noise(5000) }]).then((bytes) => bytes.fill(0, 1000, 1010));
    const files = {
      "/lib": TAR,
      "/text": "no archive ".repeat(100),
      "/escape": await zip([{ path: "..\\..\\x" }]),
      "/damaged": damaged,
    };
    const [{ origin }, stranger] = [await remoteOf(files), await startOrigin(files)];
    const fetch = (path, ...args) => service.cli(["fetch", origin.url + path, ...args]);
    expect(await fetch("/lib", "--sha256", sha256("other"))).toMatchObject(fails(/has the SHA-256/));
    expect(await fetch("/lib", "--subdir", "lib-2")).toMatchObject(
      fails(/no folder "lib-2".* it has "lib-1"/),
    );
    expect(await fetch("/escape", "--unpack")).toMatchObject(fails(/"\.\."|nsafe/));
    for (const path of ["/text", "/damaged"])
      expect(await fetch(path, "--unpack")).toMatchObject(fails(/no whole tar archive/));
    expect([await service.cli(["fetch", `${stranger.url}/lib`]), stranger.requests]).toMatchObject([
      fails(/edgecas remote add/),
      [],
    ]);
  });

  it("is offered as the Remote Asset API", async () => {
    const archive = tar([...ENTRIES, symlink("lib-1/link", "run"), { path: "for the asset API" }]);
    const [{ origin }, { assets }] = [await remoteOf({ "/lib": archive }), reapi(service.http)];
    const sri = (algorithm, bytes) => ({
      name: "checksum.sri",
      value: `${algorithm}-${createHash(algorithm).update(bytes).digest("base64")}`,
    });
    const uris = [`${origin.url}/absent`, `${origin.url}/lib`];
    expect(await assets.fetchBlob({ uris, qualifiers: [sri("sha512", archive)] })).toMatchObject({
      status: { code: 0 },
      uri: uris[1],
      digest: { hash: sha256(archive) },
    });
    const { digest } = await assets.fetchDirectory({
      uris,
      qualifiers: [sri("sha256", archive), { name: "directory", value: "lib-1" }],
    });
    expect(`tree:${digest.hash}`).toBe((await treeOfEntries()).ref);
    const codeOf = async (request) => (await assets.fetchBlob({ uris, ...request })).status.code;
    const wrong = ["sha256", "sha512"].map((algorithm) => codeOf({ qualifiers: [sri(algorithm, "other")] }));
    expect(
      await Promise.all([
        ...wrong,
        codeOf({ uris: uris.slice(0, 1) }),
        codeOf({ uris: ["https://uncovered.test/x"] }),
      ]),
    ).toEqual([Code.Aborted, Code.Aborted, Code.NotFound, Code.PermissionDenied]);
    expect(await refusal(assets.fetchBlob({ uris, qualifiers: [{ name: "vcs.commit" }] }))).toMatch(
      /^InvalidArgument/,
    );
  });
});

describe("lock and sync", () => {
  const listOf = (artifacts) =>
    folder({ "edgecas.json": `\uFEFF${JSON.stringify({ version: 1, artifacts })}\r\n` });

  it("give exactly what was pinned, whatever has moved since, and replace nothing of the user's", async () => {
    const { origin } = await remoteOf({ "/lib.tar": TAR, "/notes": "pinned notes" });
    const publish = (files) => service.cli(["snapshot", folder(files), "tools@stable"]);
    await publish({ old: "1" });
    const cwd = listOf({
      tools: "tools@stable",
      "vendor/lib": { url: `${origin.url}/lib.tar`, subdir: "lib-1" },
      notes: `${origin.url}/notes`,
    });
    const cli = (...args) => service.cli(args, { cwd });
    await cli("lock");
    await publish({ new: "2" });
    await service.fetch(`blobs/${sha256("pinned notes")}?force=true`, { method: "DELETE" });
    expect([(await cli("sync")).stdout, (await cli("sync")).stdout]).toEqual([
      "tools\nvendor/lib\nnotes\n",
      "",
    ]);
    expect([inventory(join(cwd, "vendor/lib")), readFileSync(join(cwd, "notes"), "utf8")]).toEqual([
      inventory((await treeOfEntries()).root),
      "pinned notes",
    ]);
    expect(inventory(join(cwd, "tools"))).toEqual([`old ${sha256("1")}`]);

    await cli("lock");
    expect((await cli("sync")).stdout).toBe("tools\n");
    expect(inventory(join(cwd, "tools"))).toEqual([`new ${sha256("2")}`]);
    writeFileSync(join(cwd, "tools/mine"), "by hand");
    expect([await cli("sync"), existsSync(join(cwd, "tools/mine"))]).toMatchObject([
      fails(/"tools": .*--force/),
      true,
    ]);
    expect([(await cli("sync", "--force")).code, existsSync(join(cwd, "tools/mine"))]).toEqual([0, false]);
  });

  it.each([
    [{ "../x": "a@b" }, /outside/],
    [{ ".git/hooks": "a@b" }, /inside .git/],
    [{ a: "a@b", "a/b": "a@b" }, /inside another/],
    [{ a: "absent@tag" }, /edgecas.json, "a": .*no absent@tag/],
  ])("refuse the list %j, and write no lock file", async (artifacts, message) => {
    const cwd = listOf(artifacts);
    expect([await service.cli(["lock"], { cwd }), existsSync(join(cwd, "edgecas.lock.json"))]).toMatchObject([
      fails(message),
      false,
    ]);
  });

  it("write through no symlink", async () => {
    const [{ ref }, outside] = [await service.sdk().putBytes(Buffer.from("x")), folder()];
    const cwd = folder({
      "edgecas.lock.json": JSON.stringify({ version: 1, artifacts: { "link/file": { ref } } }),
    });
    symlinkSync(outside, join(cwd, "link"));
    expect([await service.cli(["sync"], { cwd }), inventory(outside)]).toMatchObject([
      fails(/a symlink, not a folder/),
      [],
    ]);
  });
});
