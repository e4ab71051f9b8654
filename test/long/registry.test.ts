// Pulling through, the proxy's uploads, and actions on the registry's images.
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { shellRoot, tar } from "../support/archives.ts";
import { MiB, noise, sha256 } from "../support/data.ts";
import { image, index, isManifest, OCI_INDEX, part, pushWith, reachedFrom } from "../support/images.ts";
import { refusal, startProxy } from "../support/reapi.ts";
import { listen, relayTo } from "../support/relay.ts";
import { folder, sharedService } from "../support/service.ts";

const service = sharedService({ runners: 1, vars: { NO_RUNNER_SECONDS: 100 } });

/** Calls a repository, on the service or on a proxy. */
function repository(url, name, token = service.token) {
  const send = (method, path, body = undefined, headers = {}) =>
    fetch(new URL(path, `${url}/v2/${name}/`), {
      method,
      body,
      headers: { ...(token && { Authorization: `Basic ${btoa(`default:${token}`)}` }), ...headers },
    });
  async function ask(...args) {
    const response = await send(...args);
    const { status, headers } = response;
    const bytes = Buffer.from(await response.bytes());
    const [error] = status >= 400 && bytes.length > 0 ? JSON.parse(bytes.toString()).errors : [];
    return { status, bytes, digest: `sha256:${sha256(bytes)}`, ...error, ...Object.fromEntries(headers) };
  }
  return { ask, get: (path) => ask("GET", path), push: (top, tag) => pushWith(send, top, tag) };
}

/** Like the public ones, it has a token service and a host for its blobs, each on an origin of its own. */
async function startUpstream(tags) {
  const upstream = { tags, requests: [], leaked: [], grants: [], meddle: undefined };
  const find = (digest) =>
    Object.values(tags)
      .flatMap(reachedFrom)
      .find((each) => each.digest === digest);
  const serve = async (handle) => `http://127.0.0.1:${await listen(createServer(handle))}`;
  upstream.blobHost = await serve(({ url, headers }, response) => {
    if (headers.authorization) upstream.leaked.push(headers.authorization);
    response.end(find(url.slice(1)).bytes);
  });
  upstream.tokenService = await serve(({ url, headers }, response) => {
    if (headers.authorization !== `Basic ${btoa("me:secret")}`) return response.writeHead(401).end();
    upstream.grants.push(new URL(url, "http://host").searchParams.get("scope"));
    response.end(JSON.stringify({ access_token: `grant-${upstream.grants.length}` }));
  });
  upstream.url = await serve(({ method, url, headers }, response) => {
    if (headers.authorization !== `Bearer grant-${upstream.grants.length}`)
      return response
        .writeHead(401, {
          "WWW-Authenticate": `Bearer realm="${upstream.tokenService}/token",service="test"`,
        })
        .end();
    const path = url.replace("/v2/team/app/", "");
    upstream.requests.push(`${method} ${path}`);
    if (upstream.meddle) return upstream.meddle(response);
    if (path === "tags/list")
      return response.writeHead(200, { Link: '</opaque>; rel="next"' }).end('{"tags": ["a", "b"]}');
    if (path === "tags/list?last=b") return response.end('{"tags": ["c"]}');
    const [kind, reference] = path.split("/");
    const found = tags[reference] ?? find(reference);
    if (!found || kind === "referrers") return response.writeHead(404).end();
    if (kind === "blobs")
      return response.writeHead(307, { Location: `${upstream.blobHost}/${reference}` }).end();
    response.writeHead(200, { "Docker-Content-Digest": found.digest }).end(found.bytes);
  });
  return upstream;
}

async function mirrorOf(tags, settings = () => ({})) {
  const [upstream, name] = [await startUpstream(tags), crypto.randomUUID()];
  const remote = {
    url: `${upstream.url}/team`,
    preset: "oci",
    origins: [upstream.tokenService, upstream.blobHost],
    authorization: `Basic ${btoa("me:secret")}`,
    indexSeconds: 0,
    ...settings(upstream),
  };
  expect(
    (await service.fetch(`remotes/${name}`, { method: "PUT", body: JSON.stringify(remote) })).status,
  ).toBe(200);
  return { upstream, name, ...repository(service.url, `default/${name}/app`) };
}

const fresh = () => image([crypto.randomUUID()]);

describe("pulling through", () => {
  it("gets each part once for all who ask, with one token, and checks a tag by HEAD", async () => {
    const top = index([image([noise(5 * MiB, "pulled")])]);
    const { upstream, get } = await mirrorOf({ v1: top });
    expect(await get("manifests/v1")).toMatchObject({ digest: top.digest, "content-type": OCI_INDEX });
    for (const each of reachedFrom(top)) {
      const path = `${isManifest(each) ? "manifests" : "blobs"}/${each.digest}`;
      expect((await Promise.all([get(path), get(path), get(path)])).map(({ digest }) => digest)).toEqual(
        Array(3).fill(each.digest),
      );
    }
    expect([upstream.requests.splice(0).length, upstream.grants, upstream.leaked]).toEqual([
      4,
      ["repository:team/app:pull"],
      [],
    ]);

    expect((await get("manifests/v1"))["x-artifact-source"]).toBe("cache");
    upstream.tags.v1 = fresh();
    upstream.grants.push("which makes the last token expire");
    expect((await get("manifests/v1")).digest).toBe(upstream.tags.v1.digest);
    expect(upstream.requests).toEqual(["HEAD manifests/v1", "HEAD manifests/v1", "GET manifests/v1"]);
  });

  it.each([
    ["limits us", (response) => response.writeHead(429).end()],
    ["fails", (response) => response.writeHead(503).end()],
    ["hangs up", (response) => response.destroy()],
    ["sends a web page", (response) => response.end("<html>Maintenance</html>")],
  ])("serves its last copy while the registry %s, and stores nothing wrong", async (_, meddle) => {
    const [pulled, other] = [fresh(), fresh()];
    const { upstream, get } = await mirrorOf({ pulled, other });
    await get("manifests/pulled");
    upstream.meddle = meddle;
    expect(await get("manifests/pulled")).toMatchObject({
      digest: pulled.digest,
      "x-artifact-stale": "true",
    });
    for (const path of ["manifests/other", `manifests/${other.digest}`, `blobs/${other.parts[1].digest}`])
      expect(await get(path)).toMatchObject({ status: 502, message: expect.stringContaining("the origin") });
    upstream.meddle = undefined;
    expect((await get("manifests/other")).digest).toBe(other.digest);
  });

  it("passes on lists and misses, and takes no push", async () => {
    const { get, ask, name } = await mirrorOf({});
    const first = await get("tags/list");
    expect(JSON.parse(first.bytes)).toEqual({ name: `default/${name}/app`, tags: ["a", "b"] });
    expect(JSON.parse((await get(/<(.*)>/.exec(first.link)[1])).bytes).tags).toEqual(["c"]);
    const { digest, bytes } = fresh();
    expect([
      await get("manifests/v9"),
      await get(`blobs/${digest}`),
      await get(`referrers/${digest}`),
    ]).toMatchObject([{ code: "MANIFEST_UNKNOWN" }, { code: "BLOB_UNKNOWN" }, { status: 404 }]);
    for (const answer of [await ask("PUT", "manifests/v1", bytes), await ask("POST", "blobs/uploads/")])
      expect(answer).toMatchObject({ status: 405, code: "UNSUPPORTED" });
  });

  it("reaches only what an admin has allowed", async () => {
    const v1 = fresh();
    const denied = (cause) => ({ status: 403, message: expect.stringMatching(cause) });
    const noTokens = await mirrorOf({ v1 }, ({ blobHost }) => ({ origins: [blobHost] }));
    expect([await noTokens.get("manifests/v1"), noTokens.upstream.grants]).toMatchObject([
      denied(/signs in at .*--allow-origin/),
      [],
    ]);
    const noBlobs = await mirrorOf({ v1 }, ({ tokenService }) => ({ origins: [tokenService] }));
    expect(await noBlobs.get(`blobs/${v1.parts[1].digest}`)).toMatchObject(
      denied(/redirects to .*--allow-origin/),
    );
    const noPassword = await mirrorOf({ v1 }, () => ({ authorization: undefined }));
    expect(await noPassword.get("manifests/v1")).toMatchObject(denied(/needs credentials/));

    const { get, name, upstream } = await mirrorOf({ v1 }, () => ({ include: ["^other$"] }));
    expect(await get("manifests/v1")).toMatchObject(denied(/include patterns/));
    expect((await service.fetch(`remotes/${name}/other`)).status).toBe(403);
    const body = JSON.stringify({ url: `${upstream.url}/team/other` });
    expect((await service.fetch("fetch", { method: "POST", body })).status).toBe(403);
  });
});

describe("the proxy", () => {
  it("takes a layer in parts, and refuses a wrong offset or digest", async () => {
    const { ask, get } = repository(service.http, "default/app", "");
    const { bytes, digest } = part(noise(MiB, "parts"));
    const { location } = await ask("POST", "blobs/uploads/");
    expect(await ask("PATCH", location, bytes.subarray(0, 10), { "Content-Range": "0-9" })).toMatchObject({
      status: 202,
      range: "0-9",
    });
    expect(
      await ask("PATCH", location, bytes.subarray(11), { "Content-Range": `11-${MiB - 1}` }),
    ).toMatchObject({ status: 416, code: "BLOB_UPLOAD_INVALID" });
    expect([(await get(location)).range, (await get(`blobs/${digest}`)).code]).toEqual([
      "0-9",
      "BLOB_UNKNOWN",
    ]);
    const closed = await ask("PUT", `${location}?digest=${digest}`, bytes.subarray(10));
    expect([closed.status, (await get(closed.location)).digest]).toEqual([201, digest]);
    expect((await ask("POST", `blobs/uploads/?mount=${digest}`)).status).toBe(201);

    expect((await ask("POST", `blobs/uploads/?digest=${digest}`, "wrong")).code).toBe("DIGEST_INVALID");
    const cancelled = (await ask("POST", "blobs/uploads/")).location;
    expect([(await ask("DELETE", cancelled)).status, (await get(cancelled)).code]).toEqual([
      204,
      "BLOB_UPLOAD_UNKNOWN",
    ]);
    expect((await get(`blobs/sha256:${sha256("wrong")}`)).status).toBe(404);
  });

  it("sends only the changed chunks of an uncompressed layer", async () => {
    const relay = await relayTo(service.url);
    const { push } = repository(
      (await startProxy(service, { env: { EDGECAS_URL: relay.url } })).http,
      "default/app",
    );
    for (const body of ["old", "changed".repeat(100)]) {
      relay.exchanges.length = 0;
      const files = [noise(8 * MiB, 1), body, noise(8 * MiB, 2)].map((each, path) => ({
        path: `${path}`,
        body: each,
      }));
      expect((await push(image([tar(files)]), "v1")).status).toBe(201);
    }
    expect(relay.total("sent")).toBeLessThan(3 * MiB);
  });

  it("passes on the service's refusal in the middle of a layer", async () => {
    await service.fetch("/v1/full/settings", { method: "PUT", body: JSON.stringify({ quotaBytes: MiB }) });
    const { bytes, digest } = part(noise(64 * MiB, "too much"));
    const answer = await repository(service.http, "full/app").ask(
      "POST",
      `blobs/uploads/?digest=${digest}`,
      bytes,
    );
    expect(answer).toMatchObject({ status: 507, code: "DENIED", message: expect.stringContaining("quota") });
  });

  it("never hands out its own token, and when shared takes each caller's", async () => {
    expect(
      (await repository(service.http, "default/app", "").get("/v2/token")).bytes.toString(),
    ).not.toContain(service.token);
    const { http } = await startProxy(service, { args: ["--caller-tokens"] });
    const reader = await service.as({ role: "read" });
    const outcomes = ["", "wrong", reader.token, service.token].map(async (token) => {
      const { ask } = repository(http, "default/app", token);
      const answers = [
        await ask("GET", "/v2/"),
        await ask("GET", "tags/list"),
        await ask("POST", "blobs/uploads/"),
      ];
      return answers.map((answer) => answer["www-authenticate"] ?? answer.status);
    });
    const challenged = Array(3).fill('Basic realm="edgecas"');
    expect(await Promise.all(outcomes)).toEqual([challenged, challenged, [200, 200, 403], [200, 200, 202]]);
  });
});

describe("an action", () => {
  const root = tar(shellRoot());
  const greeting = (text) => {
    const run = { Env: [`WHO=${text}`], Cmd: ["/bin/sh", "-c", "echo $WHO /app/*"] };
    const layers = [root, tar([{ path: "app/data", body: noise(MiB, text) }])];
    return index([image(["not a layer"], { architecture: "s390x" }), image(layers, { run })]);
  };
  const moved = (relay) => relay.total("sent") + relay.total("received");

  it("runs on a pushed image by any of its names, with no layer through the client, and follows its tag", async () => {
    const [{ push }, relay, first] = [
      repository(service.url, "default/tools"),
      await relayTo(service.url),
      greeting("one"),
    ];
    const run = async (rootfs) =>
      service.cli(["run", "--json", "--rootfs", rootfs], { env: { EDGECAS_URL: relay.url } });
    await push(first, "v1");
    const host = new URL(relay.url).host;
    const results = [];
    for (const name of [
      "tools:v1",
      "tools@v1",
      `${host}/default/tools:v1`,
      `docker://${host}/default/tools@${first.digest}`,
    ])
      results.push((await run(name)).json());
    expect(results.map(({ cached }) => cached)).toEqual([false, true, true, true]);
    await push(greeting("two"), "v1");
    expect(
      (await service.cli(["run", "--rootfs", "tools:v1"], { env: { EDGECAS_URL: relay.url } })).stderr,
    ).toContain("two /app/data\n");
    expect(moved(relay)).toBeLessThan(100_000);
    expect((await service.cli(["shell", "--rootfs", "tools:v1"], { input: "echo $WHO" })).stdout).toMatch(
      /^two\n/,
    );
  });

  it("of a graph runs on the image that its tag named at the start", async () => {
    const [{ push }, pushed, { name }] = [
      repository(service.url, "default/steps"),
      greeting("pushed"),
      await mirrorOf({ v1: greeting("remote") }),
    ];
    await push(pushed, "v1");
    const command = ["/bin/sh", "-c", "echo $WHO"];
    const jobOf = (id, container, more) => ({ id, container, command, outputs: { out: "fd:1" }, ...more });
    const graph = (jobs, ...args) => {
      const cwd = folder({ "graph.json": JSON.stringify({ version: 1, jobs }) });
      return service.cli(["graph", "graph.json", ...args], { cwd });
    };
    const later = { inputs: { first: "jobs:first/out" } };
    const started = await graph(
      [
        jobOf("first", "steps:v1", { pool: "later" }),
        jobOf("tag", "steps:v1", later),
        jobOf("digest", `steps@${pushed.digest}`, later),
        jobOf("remote", `${name}/app:v1`, later),
      ],
      "--detach",
    );
    await push(greeting("moved"), "v1");
    const runner = await service.startRunner(["--pool", "later"]);
    onTestFinished(() => runner.stop());
    const results = folder();
    await service.cli(["graph", "--attach", started.stdout.trim(), "-o", results]);
    expect(["tag", "digest", "remote"].map((id) => readFileSync(join(results, id, "out"), "utf8"))).toEqual([
      "pushed\n",
      "pushed\n",
      "remote\n",
    ]);
    expect((await graph([jobOf("a", "steps:v9")])).stderr).toMatch(/job "a": container: .*no steps@v9/);
    expect((await graph([jobOf("a", "steps:v1", { requirements: { arch: "arm64" } })])).stderr).toMatch(
      /job "a": container: .*arm64/,
    );
  });

  it("is refused on what is no image of this registry", async () => {
    await repository(service.url, "default/chart").push(
      image(["chart"], { configType: "example/chart" }),
      "v1",
    );
    for (const [rootfs, cause] of [
      ["chart:v1", /no container image/],
      ["chart:v9", /there is no chart@v9/],
      [`${new URL(service.url).host}/other/chart:v1`, /not in this namespace's registry/],
    ])
      expect((await service.cli(["run", "--rootfs", rootfs])).stderr).toMatch(cause);
  });

  it("runs on a remote's image, which the service pulls for one platform", async () => {
    const [forRun, forBazel] = [greeting("run"), greeting("bazel")];
    const [{ name, upstream }, relay] = [await mirrorOf({ forRun, forBazel }), await relayTo(service.url)];
    const env = { EDGECAS_URL: relay.url };
    expect((await service.cli(["run", "--rootfs", `${name}/app:forRun`], { env })).stderr).toContain(
      "run /app/data\n",
    );
    const proxy = await startProxy(service, { env });
    const image = `docker://${new URL(relay.url).host}/default/${name}/app`;
    const execute = async (version) =>
      proxy.execute(
        await proxy.action("echo $WHO", {}, { platform: { "container-image": image + version } }),
      );
    expect((await execute(`@${forBazel.digest}`)).out).toBe("bazel\n");
    expect(await refusal(execute(":forBazel"))).toContain(`write ${image}@${forBazel.digest}`);
    expect(moved(relay)).toBeLessThan(100_000);
    expect(upstream.requests.join()).not.toContain(forRun.parts[0].digest);
  });
});
