import { gzipSync } from "node:zlib";
import { evictDurableObject, runInDurableObject } from "cloudflare:test";
import { env } from "cloudflare:workers";
import { expect, it } from "vitest";
import { putToolEntry } from "../../../src/worker/cache/tool-entries.ts";
import { openStore } from "../../../src/worker/store/store.ts";
import { sha256 } from "../../support/data.ts";
import { client, expectProblem } from "../support/client.ts";
import { intercepting } from "../support/platform.ts";

const graphOf = (api, name, reverse = false) =>
  api.json("GET", `dependencies?${new URLSearchParams({ name, reverse })}`);
const publish = (api, name, dependencies) =>
  api.json(
    "PUT",
    `packages/${name}`,
    name,
    dependencies ? { "X-Edgecas-Meta-Dependencies": dependencies } : {},
  );
const linesOf = ({ dependencies }) =>
  dependencies.map(({ from, to, problem, package: name }) => `${from} > ${to ?? `${problem} ${name}`}`);

it("resolves what uploaders declare, and reports what is absent, malformed, in conflict or in a cycle", async () => {
  const api = client();
  for (const [name, dependencies] of Object.entries({
    "app@1.0.0": "lib@^1; old; gone@2; lib@>=>1; not a name; tool@stable; app@1.0.0",
    "lib@1.2.0": "base@^2",
    "lib@1.10.0": "base@^2; app@1",
    "lib@2.0.0": "",
    "old@0.1.0": "base@^1",
    "base@1.0.0": "",
    "base@2.0.0": "",
    "tool@stable": "",
  }))
    await publish(api, name, dependencies);
  const graph = await graphOf(api, "app");
  expect(linesOf(graph)).toEqual([
    "app@1.0.0 > lib@1.10.0",
    "app@1.0.0 > old@0.1.0",
    "app@1.0.0 > absent gone",
    "app@1.0.0 > malformed lib",
    "app@1.0.0 > malformed not a name",
    "app@1.0.0 > tool@stable",
    "lib@1.10.0 > base@2.0.0",
    "lib@1.10.0 > app@1.0.0",
    "old@0.1.0 > base@1.0.0",
  ]);
  expect(graph).toMatchObject({
    conflicts: [{ package: "base", versions: ["2.0.0", "1.0.0"] }],
    cycles: [["app@1.0.0", "lib@1.10.0"]],
  });
  expect(graph.packages[0].files).toEqual([
    { ref: `sha256:${sha256("app@1.0.0")}`, fileName: null, tag: "app@1.0.0" },
  ]);

  expect(linesOf(await graphOf(api, "base@1.0.0", true))).toEqual([
    "old@0.1.0 > base@1.0.0",
    "app@1.0.0 > old@0.1.0",
    "lib@1.10.0 > app@1.0.0",
    "app@1.0.0 > lib@1.10.0",
  ]);
  expect(linesOf(await graphOf(api, "gone", true))[0]).toBe("app@1.0.0 > absent gone");

  await api.json("DELETE", "tags/lib@1.10.0");
  await publish(api, "old@0.1.0", "base@*");
  expect(await graphOf(api, "app")).toMatchObject({ conflicts: [], cycles: [] });
  expect(linesOf(await graphOf(api, "app", true))).toEqual([]);
  await expectProblem(api.send("GET", "dependencies?name=lib@3"), 404, "not_found", /no such version/);
  await expectProblem(api.send("GET", "dependencies?name=a;b"), 400, "invalid_reference");
  await expectProblem(client().send("GET", "dependencies?name=app"), 404, "not_found");
});

it("settles on one version where one suits all, though the first to ask would take a higher one", async () => {
  const api = client();
  for (const [name, dependencies] of Object.entries({
    "app@1": "base@>=1; lib@1",
    "lib@1": "base@<2",
    "base@1.0.0": "",
    "base@2.0.0": "gone",
  }))
    await publish(api, name, dependencies);
  expect(linesOf(await graphOf(api, "app@1"))).toEqual([
    "app@1 > base@1.0.0",
    "app@1 > lib@1",
    "lib@1 > base@1.0.0",
  ]);
});

it("reads the metadata of a wide level a thousand tags at a time", async () => {
  const api = client();
  await publish(api, "base@1.0.0");
  const { ref } = await api.json("GET", "tags/base@1.0.0");
  const names = Array.from({ length: 1500 }, (_, i) => `app${i}`);
  const requirements = [{ ecosystem: "tag", name: "base", range: "^1" }];
  await runInDurableObject(env.PACKAGES.getByName(api.namespace), (index) =>
    index.add(
      names.map((name) => ({
        ecosystem: "tag",
        name,
        version: "1",
        source: `${name}@1`,
        pulled: null,
        requirements,
      })),
    ),
  );
  await env.DB.prepare(
    `INSERT INTO tags SELECT ?, value, '1', ?, 1, 0, NULL, 'test', 9e15, '{"dependencies": "base@^1"}', 'null' FROM json_each(?)`,
  )
    .bind(api.namespace, ref, JSON.stringify(names))
    .run();
  let most = 0;
  const measure = async (_, proceed) => {
    const answer = await proceed();
    if (answer?.results?.[0]?.metadata) most = Math.max(most, answer.results.length);
    return answer;
  };
  const graph = await intercepting(measure, () => graphOf(api, "base", true));
  expect([graph.dependencies.length, most]).toEqual([1500, 1000]);
});

it("takes as many calls for 2,000 packages as for 200 of the same depth, in either direction", async () => {
  /** Each of a level needs two of the next, and the last level one base. They are written past the routes, to be quick. */
  async function callsFor(size, depth) {
    const api = client();
    await publish(api, "first@use");
    const width = size / depth;
    const nameOf = (level, i) => (level === depth ? "base" : `p${level}-${i % width}`);
    const needing = (name, needed) => ({
      ecosystem: "npm",
      name,
      version: "1.0.0",
      source: `sha256:${sha256(name)}`,
      pulled: null,
      requirements: needed.map((other) => ({ ecosystem: "npm", name: other, range: "^1" })),
    });
    const row = (make) => Array.from({ length: width }, (_, i) => make(i));
    const releases = [
      needing(
        "top",
        row((i) => nameOf(0, i)),
      ),
      needing("base", []),
    ];
    for (let level = 0; level < depth; level++)
      releases.push(
        ...row((i) => needing(nameOf(level, i), [nameOf(level + 1, i), nameOf(level + 1, i + 1)])),
      );
    await runInDurableObject(env.PACKAGES.getByName(api.namespace), (index) => index.add(releases));
    await env.DB.prepare(
      "INSERT INTO tags SELECT ?, value ->> 0, '1.0.0', value ->> 1, 1, 0, NULL, 'test', 9e15, '{}', 'null' FROM json_each(?)",
    )
      .bind(api.namespace, JSON.stringify(releases.map(({ name, source }) => [name, source])))
      .run();

    const counts = [];
    for (const [name, reverse] of [
      ["npm:top", false],
      ["npm:base", true],
    ]) {
      let calls = 0;
      const graph = await intercepting(
        (_, proceed) => (calls++, proceed()),
        () => graphOf(api, name, reverse),
      );
      expect(graph.packages).toHaveLength(size + 2);
      counts.push(calls);
    }
    return counts;
  }
  const [small, large, shallow] = [await callsFor(200, 10), await callsFor(2000, 10), await callsFor(200, 5)];
  expect(large).toEqual(small);
  expect(large.map((calls, i) => (calls - shallow[i]) / 5)).toEqual([3, 4]);
});

it("reads the packages that were tagged or pulled before its index began, over several requests", async () => {
  const api = client();
  const tarball = (manifest) => {
    const [header, body] = [Buffer.alloc(512), Buffer.from(JSON.stringify(manifest).padEnd(512))];
    header.write("package/package.json");
    header.write(body.length.toString(8), 124);
    return gzipSync(Buffer.concat([header, body]));
  };
  await api.json(
    "PUT",
    "packages/z@1",
    tarball({ name: "app", version: "1.0.0", dependencies: { lib: "1" } }),
  );
  await env.DB.prepare(
    `INSERT INTO tags SELECT ?, 'a', key, ?, 0, 0, NULL, 'test', 0, '{"dependencies":"z@1"}', 'null' FROM json_each(?)`,
  )
    .bind(api.namespace, `sha256:${sha256("")}`, JSON.stringify(Array(60).fill(0)))
    .run();
  const pulled = tarball({ name: "lib", version: "1.2.0" });
  const entry = { type: "file", digest: { hash: await api.put(pulled), size: pulled.length } };
  await putToolEntry(openStore(env, api.namespace), "remote", "npm/lib/-/lib-1.2.0.tgz#0", entry, {
    writer: "remote:npm",
  });
  const index = env.PACKAGES.getByName(api.namespace);
  await scheduler.wait(5);
  await runInDurableObject(index, (_, { storage }) => storage.deleteAll());
  await evictDurableObject(index);

  expect(await graphOf(api, "npm:app")).toEqual({ indexing: true });
  expect(linesOf(await graphOf(api, "npm:app"))).toEqual(["npm:app@1.0.0 > npm:lib@1.2.0"]);
  expect((await graphOf(api, "npm:lib", true)).packages).toHaveLength(62);
});
