// The edges of the registry. test/clients/registry.test.ts has the real clients.
import { runDurableObjectAlarm } from "cloudflare:test";
import { env } from "cloudflare:workers";
import { describe, expect, it } from "vitest";
import { MiB, noise, sha256 } from "../../support/data.ts";
import { image, index, OCI_INDEX, OCI_MANIFEST, part, pushWith, reachedFrom } from "../../support/images.ts";
import { client, failing, ORIGIN, streamOf } from "../support/client.ts";
import { tripsOf } from "../support/trips.ts";
import { DAY, holds, pass, runJob, useOwnClock } from "../support/upkeep.ts";

useOwnClock();

const BUILDKIT = { configType: "application/vnd.buildkit.cacheconfig.v0" };
const hexOf = ({ digest }) => digest.slice("sha256:".length);
const subjectOf = ({ mediaType, digest, size }) => ({ mediaType, digest, size });

function repository(api = client(), name = "team/app") {
  const base = `/v2/${api.namespace}/${name}/`;
  const send = (method, path, ...rest) =>
    api.send(method, path.startsWith("/") ? path : base + path, ...rest);
  return {
    api,
    send,
    as: async (request) => repository(await api.as(request), name),
    status: async (...args) => (await send(...args)).status,
    json: (path) => api.json("GET", base + path),
    push: async (top, tag) => outcomeOf(pushWith(send, top, tag)),
    digestOf: async (tag) => (await send("GET", `manifests/${tag}`)).headers.get("Docker-Content-Digest"),
    begin: async () => (await send("POST", "blobs/uploads/")).headers.get("Location"),
    outcome: (...args) => outcomeOf(send(...args)),
  };
}

/** The status, and after it the code of an error. */
async function outcomeOf(pending) {
  const response = await pending;
  return response.ok ? response.status : `${response.status} ${(await response.json()).errors[0].code}`;
}

describe("uploads", () => {
  it.each([
    ["whole", 100, []],
    ["in one small part", 100, [100]],
    ["in one large part", 2 * MiB, [2 * MiB]],
    ["in parts of any size, the last with the digest", 2 * MiB, [1, 70_000, MiB]],
    ["empty", 0, [0]],
  ])("takes a blob %s", async (_, size, lengths) => {
    const [{ api, send, begin }, { bytes, digest }] = [repository(), part(noise(size))];
    let [location, offset] = [await begin(), 0];
    for (const length of lengths) {
      const response = await send("PATCH", location, streamOf(bytes.subarray(offset, (offset += length))));
      expect([response.status, response.headers.get("Range")]).toEqual([202, `0-${Math.max(0, offset - 1)}`]);
      location = response.headers.get("Location");
    }
    expect(await api.has(sha256(bytes))).toBe(size === 0);
    const { status, headers } = await send("PUT", `${location}?digest=${digest}`, bytes.subarray(offset));
    expect([status, await api.hashOf(headers.get("Location"))]).toEqual([201, sha256(bytes)]);
    await expect.poll(async () => (await api.objectsNow()).length).toBe(size > MiB ? 1 : 0);
  });

  it.each([[[]], [[100]], [[2 * MiB]], [[100, 2 * MiB]]])(
    "refuses a wrong digest after the parts %j, and keeps nothing",
    async (lengths) => {
      const [{ api, outcome, begin }, { digest }] = [repository(), part("other")];
      const location = await begin();
      for (const length of lengths) await outcome("PATCH", location, noise(length));
      const last = lengths.length === 0 ? "wrong" : "";
      expect(await outcome("PUT", `${location}?digest=${digest}`, last)).toBe("400 DIGEST_INVALID");
      expect(await outcome("GET", `blobs/${digest}`)).toBe("404 BLOB_UNKNOWN");
      expect([await outcome("GET", location), await api.objects()]).toEqual(["404 BLOB_UPLOAD_UNKNOWN", []]);
    },
  );

  it("refuses a part at the wrong offset or one that breaks off, and goes on from where it was", async () => {
    const { api, send, outcome, begin } = repository();
    const location = await begin();
    await outcome("PATCH", location, "abc", { "Content-Range": "0-2" });
    for (const range of ["0-2", "4-6", "3-9", "three"])
      expect(await outcome("PATCH", location, "def", { "Content-Range": range })).toBe(
        "416 BLOB_UPLOAD_INVALID",
      );
    expect(await outcome("PATCH", location, streamOf(noise(9), { cutOff: true }))).toBe("400 SIZE_INVALID");
    expect((await send("GET", location)).headers.get("Range")).toBe("0-2");
    expect(
      await outcome("PUT", `${location}?digest=sha256:${sha256("abcdef")}`, "def", {
        "Content-Range": "3-5",
      }),
    ).toBe(201);
    expect(await api.has(sha256("abcdef"))).toBe(true);
  });

  it("frees the parts of an upload that is cancelled or abandoned", async () => {
    const { api, outcome, begin } = repository();
    const [cancelled, abandoned] = [await begin(), await begin()];
    for (const location of [cancelled, abandoned]) await outcome("PATCH", location, noise(2 * MiB));
    expect([await outcome("DELETE", cancelled), (await api.objectsNow()).length]).toEqual([204, 1]);
    pass(DAY);
    await runDurableObjectAlarm(
      env.UPLOADS.getByName(`${api.namespace}/append-${abandoned.split("/").at(-1)}`),
    );
    expect([await outcome("GET", abandoned), await api.objectsNow()]).toEqual([
      "404 BLOB_UPLOAD_UNKNOWN",
      [],
    ]);
  });

  it("can be closed again after a storage fault", async () => {
    const { api, outcome, begin } = repository();
    const [location, { bytes, digest }] = [await begin(), part(noise(2 * MiB))];
    for (const half of [bytes.subarray(0, MiB), bytes.subarray(MiB)]) await outcome("PATCH", location, half);
    const faulty = repository(api.with({ bindings: { BUCKET: failing(env.BUCKET, "get") } }));
    expect(await faulty.outcome("PUT", `${location}?digest=${digest}`, "")).toBe("502 UNKNOWN");
    expect(await outcome("PUT", `${location}?digest=${digest}`, "")).toBe(201);
  });

  it("names the proxy as the remedy for a layer past the Worker's limit", async () => {
    const { send, begin } = repository();
    const response = await send("PATCH", await begin(), streamOf(noise(1)), {
      "Content-Length": "100000001",
    });
    expect([response.status, await response.text()]).toEqual([413, expect.stringContaining("edgecas proxy")]);
  });

  it("mounts within a namespace, and shows nothing of another", async () => {
    const [here, elsewhere, { bytes, digest }] = [repository(), repository(), part("layer")];
    await here.api.put(bytes);
    const mount = `blobs/uploads/?mount=${digest}&from=${here.api.namespace}/team/app`;
    expect(await repository(here.api, "other").status("POST", mount)).toBe(201);
    expect(await elsewhere.status("POST", mount)).toBe(202);
    const id = (await here.begin()).split("/").at(-1);
    expect(await elsewhere.outcome("GET", `blobs/uploads/${id}`)).toBe("404 BLOB_UPLOAD_UNKNOWN");
  });
});

describe("manifests", () => {
  it("come back byte for byte with their media type, up to 4 MB", async () => {
    const { api, send, push } = repository();
    const large = image([], { annotations: { padding: "é".repeat(2e6) } });
    const spaced = part(` ${JSON.stringify({ schemaVersion: 2, manifests: [large] })}\r\n`, OCI_INDEX, [
      large,
    ]);
    expect(await push(spaced, "V1.0_rc-1")).toBe(201);
    for (const [reference, { digest, mediaType, size }] of [
      ["V1.0_rc-1", spaced],
      [large.digest, large],
    ]) {
      const { headers } = await send("HEAD", `manifests/${reference}`);
      expect(
        ["Content-Type", "Content-Length", "Docker-Content-Digest"].map((name) => headers.get(name)),
      ).toEqual([mediaType, String(size), digest]);
      expect(await api.hashOf(`/v2/${api.namespace}/team/app/manifests/${reference}`)).toBe(
        hexOf({ digest }),
      );
    }
  });

  const sound = image(["layer"]);
  const changed = (fields) => JSON.stringify({ ...JSON.parse(sound.bytes.toString()), ...fields });
  it.each([
    ["a missing layer", changed({ layers: [part("absent")] }), "400 MANIFEST_BLOB_UNKNOWN"],
    ["a missing manifest", index([image(["absent"])]).bytes, "400 MANIFEST_BLOB_UNKNOWN"],
    ["a wrong size", changed({ layers: [{ ...part("layer"), size: 4 }] }), "400 MANIFEST_INVALID"],
    ["a layer listed as a manifest", index([part("layer", OCI_MANIFEST)]).bytes, "400 MANIFEST_INVALID"],
    ["both layers and manifests", changed({ manifests: [sound] }), "400 MANIFEST_INVALID"],
    ["schema 1", changed({ schemaVersion: 1 }), "400 MANIFEST_INVALID"],
    [
      "a digest of SHA-512",
      changed({ subject: { ...sound, digest: `sha512:${"0".repeat(128)}` } }),
      "400 MANIFEST_INVALID",
    ],
    ["a byte-order mark", `\uFEFF${changed({})}`, "400 MANIFEST_INVALID"],
    ["UTF-16", Buffer.from(changed({}), "utf16le"), "400 MANIFEST_INVALID"],
    ["no JSON", "", "400 MANIFEST_INVALID"],
    ["too many bytes", changed({}).padEnd(4 * MiB + 1), "413 SIZE_INVALID"],
  ])("are refused with %s, and leave nothing", async (_, body, expected) => {
    const { api, outcome, push, json } = repository();
    await push(sound);
    expect(await outcome("PUT", "manifests/v1", body)).toBe(expected);
    expect([(await json("tags/list")).tags, body && (await api.has(sha256(body)))]).toEqual([
      [],
      body && false,
    ]);
  });

  it("are refused under a wrong digest, a wrong media type or a bad name", async () => {
    const { api, outcome, push } = repository();
    await push(sound);
    expect(await outcome("PUT", `manifests/${part("other").digest}`, sound.bytes)).toBe("400 DIGEST_INVALID");
    expect(await outcome("PUT", "manifests/v1", sound.bytes, { "Content-Type": OCI_INDEX })).toBe(
      "400 MANIFEST_INVALID",
    );
    expect(await outcome("PUT", "manifests/.v1", sound.bytes)).toBe("400 MANIFEST_INVALID");
    for (const name of [`${api.namespace}/App`, `${api.namespace}/app/_referrers`, "app", "No_Namespace/app"])
      expect(await outcome("PUT", `/v2/${name}/manifests/v1`, sound.bytes)).toMatch(/^40\d NAME_INVALID/);
  });

  it("need neither their subject nor their foreign layers", async () => {
    const layers = [{ ...part("elsewhere"), urls: ["https://example.com/layer"] }];
    expect(await repository().push(image([], { layers, subject: part("absent") }), "v1")).toBe(201);
  });

  it("are absent to a HEAD once a layer is, so that a client pushes again", async () => {
    const { api, status, push } = repository();
    await push(sound);
    expect(await status("HEAD", `manifests/${sound.digest}`)).toBe(200);
    await api.json("DELETE", `blobs/${sha256("layer")}?force=true`);
    expect(await status("HEAD", `manifests/${sound.digest}`)).toBe(404);
  });

  it("take few trips", async () => {
    const { send, push } = repository();
    const next = image(["layer"], { annotations: { version: "2" } });
    await push(sound, "v1");
    await send("GET", "manifests/v1");
    expect(await tripsOf(() => send("PUT", "manifests/v1", next.bytes))).toEqual(["D1 locate", "put", "D1"]);
    expect(await tripsOf(() => send("GET", "manifests/v1"))).toEqual(["D1", "locate"]);
    expect(await tripsOf(() => send("GET", `manifests/${next.digest}`))).toEqual(["D1 locate"]);
    expect(await tripsOf(() => send("HEAD", `blobs/${part("layer").digest}`))).toEqual(["locate"]);
  });
});

describe("tags", () => {
  const [old, current] = [image(["old"]), index([image(["amd"]), image(["arm"], { architecture: "arm64" })])];

  it("have a history, say what they hold, and can be copied and made immutable", async () => {
    const { api, push, digestOf, outcome } = repository();
    for (const each of [old, current, current]) await push(each, "latest");
    const { items: moves } = await api.json("GET", "history/team/app@latest");
    expect(moves).toHaveLength(2);
    expect((await api.json("GET", "tags/team/app@latest")).detected).toMatchObject({
      name: "linux/amd64, linux/arm64",
      version: current.digest,
    });
    expect((await api.json("GET", `images/${current.digest}`)).manifests).toMatchObject([
      { kind: "linux/amd64", layers: [{ digest: part("amd").digest, size: 3 }] },
      { kind: "linux/arm64" },
    ]);

    await api.json("PUT", "tags/team/app@1.0", { ref: moves[1].ref, immutable: true });
    expect([await digestOf("1.0"), await push(old, "1.0")]).toEqual([old.digest, 201]);
    expect([
      await push(current, "1.0"),
      await outcome("DELETE", "manifests/1.0"),
      await outcome("DELETE", `manifests/${old.digest}`),
    ]).toEqual(Array(3).fill("409 DENIED"));
  });

  it("keep an image from collection, while a build cache expires unless it is used", async () => {
    const { api, push, status } = repository();
    const [used, unused, byKey] = [image(["used"], BUILDKIT), image(["unused"], BUILDKIT), image(["by key"])];
    for (const [top, tag] of [
      [old, "v1"],
      [current, "v1"],
      [used, "used"],
      [unused, "unused"],
      [byKey, sha256("key")],
    ])
      await push(top, tag);
    pass(25 * DAY);
    await status("GET", "manifests/used");
    pass(25 * DAY);
    await runJob(api, "gc");
    const kept = (top) => Promise.all(reachedFrom(top).map((each) => holds(api, hexOf(each))));
    for (const top of [current, used]) expect(await kept(top)).not.toContain(false);
    for (const top of [old, unused, byKey]) expect(await kept(top)).not.toContain(true);
    expect([await status("GET", "manifests/used"), await status("GET", "manifests/unused")]).toEqual([
      200, 404,
    ]);
  });

  it("take little of D1, however many platforms their index names", async () => {
    const [{ api, push }, child] = [repository(), image(["layer"])];
    const manifests = Array.from({ length: 200 }, (_, i) => ({
      ...subjectOf(child),
      platform: { os: "linux", architecture: `architecture-${i}` },
    }));
    await push(part({ schemaVersion: 2, manifests }, OCI_INDEX, [child]), "v1");
    expect((await api.json("GET", "tags/team/app@v1")).detected.name).toHaveLength(300);
  });

  it("are listed in pages, without build caches and other files", async () => {
    const { api, send, push, json } = repository();
    await push(old, `${old.digest}?tag=b&tag=a&tag=C`);
    await push(image([], BUILDKIT), "a-cache");
    await api.json("PUT", "packages/team/app@a-file", "text");
    const first = await send("GET", "tags/list?n=2");
    expect(await first.json()).toEqual({ name: `${api.namespace}/team/app`, tags: ["C", "a"] });
    const second = await send("GET", /^<(.*)>; rel="next"$/.exec(first.headers.get("Link"))[1]);
    expect([
      (await second.json()).tags,
      second.headers.get("Link"),
      (await json("tags/list?n=0")).tags,
    ]).toEqual([["b"], null, []]);
  });

  it("go with their manifest, which stays in other repositories and can be pushed again", async () => {
    const { api, push, outcome, json } = repository();
    const [other, signature] = [repository(api, "other"), image(["signature"], { subject: subjectOf(old) })];
    await Promise.all([push(old, "a"), push(old, "b"), push(signature), other.push(old, "a")]);
    expect([await outcome("DELETE", "manifests/a"), (await json("tags/list")).tags]).toEqual([202, ["b"]]);
    expect(await outcome("DELETE", `manifests/${old.digest}`)).toBe(202);
    for (const reference of ["b", old.digest])
      for (const method of ["GET", "DELETE"])
        expect(await outcome(method, `manifests/${reference}`)).toBe("404 MANIFEST_UNKNOWN");
    expect([(await json(`referrers/${old.digest}`)).manifests, await other.digestOf(old.digest)]).toEqual([
      [],
      old.digest,
    ]);
    expect([await push(old), await outcome("GET", `manifests/${old.digest}`)]).toEqual([201, 200]);
  });
});

describe("a pull request", () => {
  const pullRequestOf = (main, scope = "refs/pull/1/merge") => main.as({ role: "write", scope });

  it.each([
    ["BuildKit's", "cache", (layer) => image([layer], BUILDKIT)],
    ["an older BuildKit's", "cache", (layer) => index([part(layer), part("{}", BUILDKIT.configType)])],
    ["buildah's", sha256("key"), (layer) => image([layer])],
  ])("reads main's cache and writes its own: %s", async (_, tag, cacheOf) => {
    const [main, ofMain, own] = [repository(), cacheOf("main"), cacheOf("own")];
    const [request, other] = [await pullRequestOf(main), await pullRequestOf(main, "other")];
    await main.push(ofMain, tag);
    expect([await request.digestOf(tag), await request.push(own, tag)]).toEqual([ofMain.digest, 201]);
    expect(await Promise.all([request, main, other].map((each) => each.digestOf(tag)))).toEqual([
      own.digest,
      ofMain.digest,
      ofMain.digest,
    ]);
    expect([
      await request.outcome("DELETE", `manifests/${tag}`),
      await request.outcome("DELETE", `manifests/${tag}`),
    ]).toEqual([202, "403 DENIED"]);
    expect(await main.digestOf(tag)).toBe(ofMain.digest);
  });

  it("reads its target's cache and referrers, and can neither replace nor delete them", async () => {
    const [main, subject] = [repository(), subjectOf(image(["subject"]))];
    const [target, other] = [await pullRequestOf(main, "release"), await pullRequestOf(main, "other")];
    const request = await main.as({ role: "write", scope: "pr", fallback: "release" });
    const [ofMain, ofTarget, own] = ["main", "target", "own"].map((layer) => image([layer], BUILDKIT));
    const seen = (look) => Promise.all([main, target, request, other].map(look));
    const caches = () => seen(({ digestOf }) => digestOf("cache"));
    await main.push(ofMain, "cache");
    await target.push(ofTarget, "cache");
    await target.push(image(["signature"], { subject }));
    expect(await request.outcome("DELETE", "manifests/cache")).toBe("403 DENIED");
    expect(await caches()).toEqual([ofMain, ofTarget, ofTarget, ofMain].map(({ digest }) => digest));
    await request.push(own, "cache");
    expect(await caches()).toEqual([ofMain, ofTarget, own, ofMain].map(({ digest }) => digest));
    expect(
      await seen(async ({ json }) => (await json(`referrers/${subject.digest}`)).manifests.length),
    ).toEqual([0, 1, 1, 0]);
  });

  it("deletes its own cache, even one that equals main's", async () => {
    const [main, cache] = [repository(), image(["same"], BUILDKIT)];
    const request = await pullRequestOf(main);
    for (const each of [main, request]) await each.push(cache, "cache");
    expect(await request.outcome("DELETE", "manifests/cache")).toBe(202);
  });

  it("cannot crowd main's attestations out of their list", async () => {
    const [{ api, push, json }, subject] = [repository(), subjectOf(image(["built"]))];
    const artifactType = "application/vnd.docker.attestation.manifest.v1+json";
    await push(image(["provenance"], { subject, artifactType }));
    await env.DB.prepare(
      `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1000)
       INSERT INTO cache_entries SELECT ?1, ?2 || printf('%064d', i), 'pr', '', 'client', 'w', 0, 0, 0 FROM n`,
    )
      .bind(api.namespace, `oci/team/app/_referrers:${hexOf(subject)}-`)
      .run();
    expect((await json(`referrers/${subject.digest}`)).manifests).toMatchObject([{ artifactType }]);
  });

  it("can neither change a release nor add to its referrers", async () => {
    const [main, release] = [repository(), image(["release"])];
    const request = await pullRequestOf(main);
    await main.push(release, "v1");
    expect([
      await request.push(image(["other"]), "v1"),
      await request.push(image(["other"], BUILDKIT), "v1"),
    ]).toEqual(["403 DENIED", "409 DENIED"]);
    for (const reference of ["v1", release.digest])
      expect(await request.outcome("DELETE", `manifests/${reference}`)).toBe("403 DENIED");
    expect(await request.push(image(["signature"], { subject: subjectOf(release) }))).toBe(201);
    const listed = async ({ json }) => (await json(`referrers/${release.digest}`)).manifests.length;
    expect([await listed(request), await listed(main), await main.digestOf("v1")]).toEqual([
      1,
      0,
      release.digest,
    ]);
  });
});

it("lists referrers that are pushed at once, by type and in pages", async () => {
  const [{ send, push, json, outcome }, subject] = [repository(), subjectOf(image(["subject"]))];
  const referrer = (artifactType, size) =>
    image([], { subject, artifactType, annotations: { note: "x".repeat(size) } });
  const all = [referrer("a/sbom", 1), referrer("a/signature", 3e6), referrer(undefined, 3e6)];
  await Promise.all(all.map((each) => push(each)));
  const first = await send("GET", `referrers/${subject.digest}`);
  const second = await send("GET", /<(.*)>/.exec(first.headers.get("Link"))[1]);
  const types = [...(await first.json()).manifests, ...(await second.json()).manifests].map(
    ({ artifactType }) => artifactType,
  );
  expect(types.sort()).toEqual(["a/sbom", "a/signature", "application/vnd.oci.image.config.v1+json"]);
  for (const { digest } of all.slice(1)) await outcome("DELETE", `manifests/${digest}`);
  expect((await json(`referrers/${subject.digest}?artifactType=a/sbom`)).manifests).toEqual([
    { ...subjectOf(all[0]), artifactType: "a/sbom", annotations: { note: "x" } },
  ]);
  expect((await json(`referrers/${subject.digest}?artifactType=a/other`)).manifests).toEqual([]);
});

it("lists BuildKit's attestations with no tag of their own, so that they go with their image", async () => {
  const [{ api, push, json, outcome }, subject] = [repository(), image(["built"])];
  const artifactType = "application/vnd.docker.attestation.manifest.v1+json";
  const attestation = image(["provenance"], { subject: subjectOf(subject), artifactType });
  await push(index([subject, attestation]), "v1");
  expect((await api.json("GET", "tags")).items).toMatchObject([{ tag: "v1" }]);
  expect((await json(`referrers/${subject.digest}`)).manifests).toMatchObject([{ artifactType }]);
  await outcome("DELETE", `manifests/${attestation.digest}`);
  expect((await json(`referrers/${subject.digest}`)).manifests).toEqual([]);
});

it("sends clients to its token service, which takes a token as the password, or none for a public namespace", async () => {
  const { api, push } = repository();
  await push(image([]), "v1");
  const [stranger, { token }] = [api.with({ token: "" }), await api.as({ role: "read" })];
  const exchange = (Authorization) => stranger.send("GET", "/v2/token", undefined, { Authorization });
  const tokenFor = async (header) => (await (await exchange(header)).json()).token;
  expect((await stranger.send("GET", "/v2/")).headers.get("WWW-Authenticate")).toBe(
    `Bearer realm="${ORIGIN}/v2/token",service="edgecas"`,
  );
  expect([await tokenFor(`Basic ${btoa(`any:${token}`)}`), await tokenFor(`Bearer ${token}`)]).toEqual([
    token,
    "anonymous",
  ]);
  expect(await outcomeOf(exchange(`Basic ${btoa("any:wrong")}`))).toBe("401 UNAUTHORIZED");

  const anonymous = repository(api.with({ token: await tokenFor("") }));
  expect(await anonymous.outcome("GET", "manifests/v1")).toBe("401 UNAUTHORIZED");
  await api.json("PUT", "settings", { public: true });
  expect([
    await anonymous.outcome("GET", "manifests/v1"),
    await anonymous.outcome("POST", "blobs/uploads/"),
  ]).toEqual([200, "401 UNAUTHORIZED"]);
});
