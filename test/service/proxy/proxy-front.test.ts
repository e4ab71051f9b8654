import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { request } from "node:http";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { certificateFor } from "../../support/certificates.ts";
import { MiB, noise, sha256 } from "../../support/data.ts";
import { filesIn } from "../../support/disk.ts";
import { reapi, refusal, startProxy } from "../../support/reapi.ts";
import { relayTo } from "../../support/relay.ts";
import { folder, launch, sharedService } from "../../support/service.ts";

const service = sharedService({ runners: 0 });
let latestProxy;

const curl = async (...args) =>
  (await launch("curl", ["--silent", "--write-out", " %{http_code}", ...args]).done).stdout;

describe("who may call", () => {
  it("is no web page, by its Origin, its Sec-Fetch-Site or a rebound name", async () => {
    const url = `${service.http}/kv/default/page`;
    expect(await curl("-X", "PUT", "-d", "value", url)).toBe(" 200");
    for (const header of [
      "Origin: https://page.test",
      "Origin: null",
      "Sec-Fetch-Site: cross-site",
      "Host: page.test:8980",
    ]) {
      expect(await curl("-H", header, url)).toMatch(/not web pages.* 403$/s);
    }
    expect(await curl("-H", "Host: localhost:1", url)).toBe("value 200");
    expect(
      await refusal(
        reapi(service.http).capabilities.getCapabilities({}, { headers: { Origin: "https://page.test" } }),
      ),
    ).toMatch(/^PermissionDenied/);
  });

  it("gets only the tools' routes, never the rest of what the proxy's token may do", async () => {
    for (const path of [
      "/v1/default/tokens",
      "/kv/../v1/default/tokens",
      "/kv/%2e%2e/v1/default/tokens",
      "//kv/v1/default/tokens",
    ]) {
      expect(await curl("--path-as-is", service.http + path)).toMatch(/^this proxy serves.* 404$/s);
    }
  });

  it.each([[[]], [["--caller-tokens"]], [["--tls-cert", "c", "--tls-key", "k"]]])(
    "is nobody beyond loopback with only %j",
    async (options) => {
      expect(await service.cli(["proxy", "--host", "0.0.0.0", ...options])).toMatchObject({
        code: 1,
        stderr: expect.stringContaining("beyond loopback"),
      });
    },
  );

  it("is only its owner on a Unix socket, which a dead proxy does not keep", async () => {
    const socket = join(folder(), "proxy.sock");
    const first = await startProxy(service, { args: ["--socket", socket] });
    expect([first.grpc, statSync(socket).mode & 0o777]).toEqual([`unix:${socket}`, 0o600]);
    expect((await service.cli(["proxy", "--socket", socket])).stderr).toContain("is in use");
    await first.child.stop("SIGKILL");
    const second = await startProxy(service, { args: ["--socket", socket] });
    expect(await curl("--unix-socket", socket, "http://any/bazel/default/status")).toBe("{}\n 200");
    expect([(await second.child.stop()).code, existsSync(socket)]).toEqual([0, false]);
  });

  it("has a certificate from the given authority", async () => {
    const [server, friend, stranger] = ["IP:127.0.0.1", "DNS:friend", "DNS:stranger"].map(certificateFor);
    const { grpc, http } = await startProxy(service, {
      args: ["--tls-cert", server.cert, "--tls-key", server.key, "--tls-client-ca", friend.cert],
    });
    const call = (own) => {
      const identity = own && { cert: readFileSync(own.cert), key: readFileSync(own.key) };
      return refusal(
        reapi(http, { ca: readFileSync(server.cert), ...identity }).capabilities.getCapabilities({}),
      );
    };
    expect(grpc).toMatch(/^grpcs:/);
    expect(
      [await call(friend), await call(stranger), await call()].map((outcome) => outcome === "it succeeded"),
    ).toEqual([true, false, false]);
    const status = (...options) => curl("--cacert", server.cert, ...options, `${http}/bazel/default/status`);
    for (const version of ["--http1.1", "--http2"])
      expect(await status(version, "--cert", friend.cert, "--key", friend.key)).toBe("{}\n 200");
    expect(await status()).toBe(" 000");
    expect(
      (await service.cli(["proxy", "--tls-cert", server.cert, "--tls-key", friend.key])).stderr,
    ).toContain("is not the unencrypted PEM key");
  });

  it("acts with its own token, and gets nothing from the disk cache without one", async () => {
    const proxy = await startProxy(service, { args: ["--caller-tokens"] });
    const [writer, reader] = [await service.as({ role: "write" }), await service.as({ role: "read" })];
    const as = ({ token }) => ({ headers: { Authorization: `Bearer ${token}` } });
    const [data, name] = [Buffer.from("guarded"), `blobs/${sha256("guarded")}/7`];
    const write = (caller) =>
      refusal(
        proxy.bytes.write(
          (async function* () {
            yield { resourceName: `uploads/u/${name}`, data, finishWrite: true };
          })(),
          as(caller),
        ),
      );
    expect([await write(reader), await write(writer)]).toEqual([
      expect.stringMatching(/^PermissionDenied/),
      "it succeeded",
    ]);
    expect(await proxy.read(name, {}, as(reader))).toEqual(data);
    expect(await refusal(proxy.read(name))).toMatch(/^Unauthenticated/);
    expect(await refusal(proxy.read(name, {}, as({ token: "wrong" })))).toMatch(/^Unauthenticated/);
    expect(await proxy.capabilities.getCapabilities({}, as(reader))).toMatchObject({
      cacheCapabilities: { actionCacheUpdateCapabilities: { updateEnabled: false } },
      executionCapabilities: { execEnabled: false },
    });
    const url = `${proxy.http}/bazel/default/cas/${sha256(data)}`;
    expect([await curl(url), await curl("-u", `any:${reader.token}`, url)]).toEqual([
      expect.stringMatching(/ 401$/),
      "guarded 200",
    ]);
  });
});

describe("a large body over HTTP", () => {
  it("travels as chunks, keeps its headers, and is read again from the disk cache", async () => {
    const relay = await relayTo(service.url);
    const proxy = await startProxy(service, { env: { EDGECAS_URL: relay.url } });
    const [body, url] = [noise(20 * MiB), `${proxy.http}/turbo/default/v8/artifacts/large`];
    expect((await fetch(url, { method: "PUT", body, headers: { "x-artifact-tag": "signed" } })).status).toBe(
      202,
    );
    for (let i = 0; i < 2; i++) {
      const response = await fetch(url);
      expect([response.headers.get("x-artifact-tag"), sha256(await response.bytes())]).toEqual([
        "signed",
        sha256(body),
      ]);
    }
    expect([relay.total("sent", /turbo/), relay.total("received") < 21 * MiB]).toEqual([0, true]);
    expect(sha256(await (await fetch(url, { headers: { Range: "bytes=5-9" } })).bytes())).toBe(
      sha256(body.subarray(5, 10)),
    );
    expect((await fetch(url, { method: "HEAD" })).headers.get("Content-Length")).toBe(String(body.length));
  });

  it("never becomes an entry when it is cut off, and leaves no file", async () => {
    const cache = folder();
    const proxy = await startProxy(service, { env: { EDGECAS_CACHE_DIR: cache } });
    const url = `${proxy.http}/nx/default/v1/cache/cut`;
    const upload = request(url, { method: "PUT" }).on("error", () => undefined);
    upload.write(noise(5 * MiB));
    await expect.poll(() => filesIn(cache, /\.edgecas-/)).toHaveLength(1);
    upload.destroy();
    await expect.poll(() => filesIn(cache, /\.edgecas-/)).toEqual([]);
    await proxy.child.stop();
    expect((await service.fetch(new URL(url).pathname)).status).toBe(404);
  });

  it("gets a token that only reads its tool's own refusal, and sends the service no byte", async () => {
    const relay = await relayTo(service.url);
    const proxy = await startProxy(await service.as({ role: "read" }), { env: { EDGECAS_URL: relay.url } });
    const put = async (headers) =>
      (await fetch(`${proxy.http}/kv/default/refused`, { method: "PUT", body: noise(20 * MiB), headers }))
        .status;
    expect([await put({}), await put({ "User-Agent": "Gradle/9.0" }), relay.total("sent")]).toEqual([
      403, 403, 0,
    ]);
  });

  it("is refused by the service itself past 100 MB, with the way out", async () => {
    const file = join(folder(), "file");
    writeFileSync(file, Buffer.alloc(100_000_001));
    expect(await curl("-u", `:${service.token}`, "-T", file, `${service.url}/kv/default/huge`)).toMatch(
      /"edgecas proxy".* 413$/s,
    );
  });
});

describe("a command", () => {
  it("gets the addresses, keeps standard output to itself and gives its exit code", async () => {
    const script = 'curl -s "$TURBO_API/v8/artifacts/status"; echo $0 $1 $EDGECAS_PROXY_GRPC; exit 3';
    const { code, stdout } = await service.cli(["proxy", "--", "sh", "-c", script, "{grpc}", "-r={address}"]);
    expect([code, stdout]).toEqual([
      3,
      expect.stringMatching(/^{"status":"enabled"}\ngrpc:\/\/(127.0.0.1:\d+) -r=\1 grpc:\/\/\1\n$/),
    ]);
  });

  it("that is Bazel gets its options after its verb", async () => {
    const bazel = join(folder(), "bazel");
    writeFileSync(bazel, '#!/bin/sh\necho "$@"\n', { mode: 0o755 });
    const argsOf = async (...args) =>
      (await service.cli(["proxy", ...args])).stdout.replaceAll(/grpc:\S+/g, "URL");
    expect(await argsOf("--", bazel, "--output_base", "/x", "run", "//:a", "--", "test")).toBe(
      "--output_base /x run --remote_cache=URL --remote_executor=URL --bes_backend=URL " +
        `--bes_results_url=${service.url}/#/default/builds/ --bes_upload_mode=wait_for_upload_complete //:a -- test\n`,
    );
    expect(await argsOf("--cache-only", "--no-build-events", "--", bazel, "build")).toBe(
      "build --remote_cache=URL --remote_executor=\n",
    );
    expect(await argsOf("--", bazel, "version")).toBe("version\n");
  });

  it("that is Bazel keeps sending its events where its workspace does, unless that is a proxy", async () => {
    const bazel = join(folder(), "bazel");
    writeFileSync(bazel, '#!/bin/sh\necho "$@"\n', { mode: 0o755 });
    const takes = async (backend, ...options) => {
      const root = folder({
        "MODULE.bazel": "",
        ".bazelrc": "try-import %workspace%/ci.rc\r\n",
        "ci.rc": `\uFEFFbuild --bes_backend${backend}\r\n`,
        "app/BUILD": "",
      });
      const { stdout, stderr } = await service.cli(["proxy", ...options, "--", bazel, "test"], {
        cwd: join(root, "app"),
      });
      return [stdout.includes("--bes_backend"), stderr.includes('ci.rc" has --bes_backend')];
    };
    expect(
      await Promise.all([
        takes("=grpcs://events.test"),
        takes(" events.test:443"),
        takes("=grpcs://events.test", "--build-events"),
        takes("=grpc://127.0.0.1:8980"),
      ]),
    ).toEqual([
      [false, true],
      [false, true],
      [true, false],
      [true, false],
    ]);
  });

  it("that does not exist exits with 127", async () => {
    expect(await service.cli(["proxy", "--", "no-such-tool"])).toMatchObject({
      code: 127,
      stderr: expect.stringContaining("not installed"),
    });
  });
});

it.each([
  "bazel",
  "bazel-http",
  "justbuild",
  "recc",
  "moon",
  "turbo",
  "nx",
  "gradle",
  "gradle-kotlin",
  "ccache",
  "sccache",
  "git-lfs",
])("prints the set-up of %s without the token", async (tool) => {
  // Of the proxies that run, the set-up names the one that started last.
  latestProxy ??= await startProxy(service);
  const { text, proxy } = (await service.cli(["setup", tool, "--json"])).json();
  expect([
    text.includes(proxy ? new URL(latestProxy.http).host : service.url),
    text.includes(service.token),
  ]).toEqual([true, false]);
});
