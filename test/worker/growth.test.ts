// Cost grows with the work, not with its square or its history. Each case counts calls at one size and at ten times that.
import { runInDurableObject } from "cloudflare:test";
import { env } from "cloudflare:workers";
import { expect, it, vi } from "vitest";
import { GRAPH_MIGRATIONS, GraphJobs } from "../../src/worker/execution/graphs/graph-jobs.ts";
import { counters } from "../../src/worker/platform/counters.ts";
import { KiB, MiB, noise, sha256 } from "../support/data.ts";
import { client, expectProblem } from "./support/client.ts";
import { intercepting } from "./support/platform.ts";
import { pool } from "./support/pool.ts";
import { tripsOf } from "./support/trips.ts";
import { DAY, flush, FORCED, HOUR, pass, runJob, shardOf, useOwnClock } from "./support/upkeep.ts";

useOwnClock();

async function callsOf(work, counts = () => true) {
  let calls = 0;
  await intercepting((call, proceed) => ((calls += Number(counts(call))), proceed()), work);
  return calls;
}
const readsTags = ({ statements = [] }) => statements.some(({ sql }) => /FROM tags WHERE/.test(sql));
const treeOf = async (api, paths, ref) =>
  (await api.json("POST", "trees", { entries: paths.map((path) => ({ path, ref })) })).ref;

it("puts a second tag on a tagged node without walking its history", async () => {
  const callsAfter = async (length) => {
    const api = client();
    let ref = await api.put("first");
    for (let i = 0; i < length; i++) ({ ref } = await api.json("POST", "nodes", { refs: [ref] }));
    await api.json("PUT", "tags/app@main", { ref });
    return callsOf(() => api.json("PUT", "tags/app@stable", { ref }));
  };
  expect(await callsAfter(40)).toBe(await callsAfter(4));
});

it("finds many paths in a tree with a trip for each level", async () => {
  const tripsFor = async (count) => {
    const api = client();
    const paths = Array.from({ length: count }, (_, i) => `src/${i % 7}/f${i}`);
    const tree = await treeOf(api, paths, await api.put("content"));
    const entries = paths.map((path, i) => ({ path: `${i}`, ref: `${tree}/${path}` }));
    return tripsOf(() => api.json("POST", "trees", { entries }));
  };
  expect(await tripsFor(200)).toEqual(await tripsFor(20));
});

it("makes a node of many files, paths and tags in as many trips as one of few", async () => {
  const tripsFor = async (count) => {
    const api = client();
    const paths = Array.from({ length: count }, (_, i) => `f${i}`);
    const file = `sha256:${await api.put("content")}`;
    const tree = await treeOf(api, paths, file);
    const { ref: inner } = await api.json("POST", "nodes", {});
    for (const tag of ["a", "b"]) await api.json("PUT", `tags/app@${tag}`, { ref: tree });
    const refs = ["app@b", inner, ...paths.flatMap((path) => [file, `app@a/${path}`])];
    let node;
    const trips = await tripsOf(async () => (node = await api.json("POST", "nodes", { refs })));
    const links = (await api.json("GET", `nodes/${node.ref}`)).refs.map(({ ref }) => ref);
    expect(links).toEqual([tree, inner, ...Array(2 * count).fill(file)]);
    return trips.length;
  };
  expect(await tripsFor(20)).toBe(await tripsFor(2));
});

it("reads a tag once for all the paths in it that an action or a graph names", async () => {
  const { api, name, submit } = pool();
  await api.json("PUT", "tags/app@main", {
    ref: await treeOf(api, ["a/x", "b/y"], await api.put("content")),
  });
  const inputs = { a: "app@main/a", b: "app@main/b" };
  expect(await callsOf(() => submit({ inputs, rootfs: "app@main/a" }), readsTags)).toBe(1);
  const jobs = [{ id: "job", command: ["true"], pool: name, inputs }];
  expect(await callsOf(() => api.json("POST", "graphs", { version: 1, jobs }), readsTags)).toBe(1);
});

it("reads the many tags that an action or a graph names in one query", async () => {
  const { api, name, submit } = pool();
  const ref = await api.put("content");
  const queries = ({ statements = [] }) => statements.some(({ sql }) => /\btags\b/.test(sql));
  const inputs = Object.fromEntries(Array.from({ length: 10 }, (_, i) => [`${i}`, `app@${i}`]));
  for (const tag of Object.values(inputs)) await api.json("PUT", `tags/${tag}`, { ref });
  expect(await callsOf(() => submit({ inputs }), queries)).toBe(1);
  const jobs = Object.values(inputs).map((x, i) => ({
    id: `j${i}`,
    command: ["true"],
    pool: name,
    inputs: { x },
  }));
  expect(await callsOf(() => api.json("POST", "graphs", { version: 1, jobs }), queries)).toBe(1);
  jobs[7].inputs.x = "app@absent";
  await expectProblem(
    api.send("POST", "graphs", { version: 1, jobs }),
    400,
    "invalid_reference",
    /job "j7".*app@absent/,
  );
});

it("looks at a job's dependencies once, not again for each of them that ends", async () => {
  const looksFor = (count) =>
    runInDurableObject(env.GRAPHS.getByName(crypto.randomUUID()), (_, { storage: { sql } }) => {
      for (const statement of GRAPH_MIGRATIONS.flat()) sql.exec(statement);
      const ids = Array.from({ length: count }, (_, i) => `j${i}`);
      const inputs = Object.fromEntries(
        ids.map((job) => [job, { type: "job", job, output: "out", path: [] }]),
      );
      GraphJobs.store(sql, [...ids.map((id) => ({ id, inputs: {} })), { id: "last", inputs }]);
      const jobs = new GraphJobs(sql);
      let looks = 0;
      Object.defineProperty(jobs.all().at(-1).job, "inputs", { get: () => (looks++, inputs) });
      for (const state of jobs.ready(count)) {
        expect(jobs.ready(count + 1).at(-1).job.id).not.toBe("last");
        jobs.record(state, { state: "finished", exitCode: 0 });
      }
      expect(jobs.ready(2).map(({ job }) => job.id)).toEqual(["last"]);
      return looks;
    });
  expect(await looksFor(100)).toBe(await looksFor(10));
});

it("holds a quota while a check keeps the collector from making room", async () => {
  const api = client();
  await api.json("PUT", "settings", { quotaBytes: 15 * KiB });
  await api.put(noise(10 * KiB, 1));
  await api.json("POST", "fsck");
  await expectProblem(api.send("POST", "blobs", noise(10 * KiB, 2)), 507, "quota_exceeded", /fsck/);
  expect(await api.has(sha256(noise(10 * KiB, 2)))).toBe(false);
});

it("marks the held objects of a Git LFS batch in a few calls", async () => {
  const callsFor = async (count) => {
    const api = client();
    const texts = Array.from({ length: count }, (_, i) => `object ${i}`);
    await api.putPack(texts);
    const objects = texts.map((text) => ({ oid: sha256(text), size: text.length }));
    const push = () =>
      api.json("POST", `/lfs/${api.namespace}/objects/batch`, { operation: "upload", objects });
    const calls = await callsOf(push, ({ service }) => service === "D1");
    expect((await api.json("GET", "entries")).entries).toHaveLength(count);
    return calls;
  };
  expect(await callsFor(900)).toBe(await callsFor(90));
});

/** The rows that D1 and the Durable Objects read for `work`, by the service's own counters. */
async function rowsReadBy(work) {
  const added = vi.spyOn(counters, "add");
  await work();
  const rows = added.mock.calls.filter(([, key]) => key.includes("rows_read"));
  added.mockRestore();
  return rows.reduce((total, [, , amount]) => total + amount, 0);
}

it("reads no more rows for a page, a look-up or a total when there is ten times the history", async () => {
  const rowsWith = async (count) => {
    const api = client();
    await api.putPack(Array.from({ length: 300 + count }, (_, i) => `blob ${i}`));
    const ref = await api.put("tagged");
    await api.json("PUT", "tags/app@main", { ref });
    await flush(api);
    for (const insert of [
      "cache_entries SELECT ?1, 'kv/' || (1000000 + i), '', '', 'client', 'w', i, 0, 0",
      "tags SELECT ?1, 'p' || (1000000 + i), 'v', 'sha256:' || printf('%064d', i), i, 0, NULL, 'u', i, '{}', 'null'",
      "tag_history SELECT NULL, ?1, 'app', 'main', 'sha256:' || printf('%064d', i), 1, NULL, 'u', i",
      "audit_log SELECT NULL, ?1, i, 'u', 'tag.set', 's', '{}'",
      "downloads SELECT ?1, 'app', 'c' || i, 'main', i, i",
    ]) {
      const sql = `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?2) INSERT INTO ${insert} FROM n`;
      await env.DB.prepare(sql).bind(api.namespace, count).run();
    }
    const rows = {};
    for (const path of [
      "tags?limit=10",
      "tags?limit=10&sort=updated&order=desc",
      "tags?limit=10&sort=size",
      "packages?limit=10",
      "tags/app@main",
      `tags/app@sha256:${ref}`,
      "history/app@main?limit=10",
      "downloads/app?limit=10",
      "audit?limit=10",
      "entries",
      `entries?after=kv/${1000000 + count - 5}`,
      `entries?prefix=kv/${1000000 + count}`,
      "stats",
    ]) {
      await api.json("GET", path);
      rows[path.replace(/\d{7}/, "N")] = await rowsReadBy(() => api.json("GET", path));
    }
    return rows;
  };
  const [few, many] = [await rowsWith(1100), await rowsWith(11_000)];
  expect(Object.keys(few).filter((path) => few[path] === 0 || many[path] > 1.1 * few[path] + 20)).toEqual([]);
});

it("reads a few rows for a scrape of the counters, however many hours they have", async () => {
  const meter = env.METERS.getByName(crypto.randomUUID());
  const rowsAfter = (hours) =>
    runInDurableObject(meter, (object, { storage: { sql } }) => {
      for (let hour = 0; hour < hours; hour++, pass(HOUR))
        object.add(crypto.randomUUID(), { app: { requests: 1 } });
      object.totals(0);
      const exec = vi.spyOn(sql, "exec");
      const { requests } = object.totals(0).app;
      const rows = exec.mock.results.reduce((total, { value }) => total + value.rowsRead, 0);
      exec.mockRestore();
      return { requests, rows };
    });
  const { rows } = await rowsAfter(10);
  expect(await rowsAfter(90)).toEqual({ requests: 100, rows });
  pass(100 * DAY);
  expect(await rowsAfter(1)).toEqual({ requests: 101, rows });
});

it("keeps each shard's totals true through every kind of change", async () => {
  const api = client();
  const expectTrueTotals = async () => {
    const counted = { blobs: 0, bytes: 0 };
    for (const digit of "0123456789abcdef") {
      const sql = "SELECT count(*) AS blobs, total(iif(list IS NULL, length, 0)) AS bytes FROM blobs";
      const row = await runInDurableObject(shardOf(api, digit), (_, { storage }) =>
        storage.sql.exec(sql).one(),
      );
      [counted.blobs, counted.bytes] = [counted.blobs + row.blobs, counted.bytes + row.bytes];
    }
    expect((await api.json("GET", "stats")).stored).toMatchObject(counted);
  };
  const texts = Array.from({ length: 400 }, (_, i) => `blob ${i}`);
  const large = await api.put(noise(5 * MiB));
  for (const change of [
    () => api.putPack(texts.slice(0, 50)),
    () => api.putPack(texts),
    () => api.json("DELETE", `blobs/${sha256(texts[0])}?force=true`),
    () => flush(api),
    () => api.json("DELETE", `blobs/${sha256(texts[1])}?force=true`),
    () => api.json("POST", `blobs/${large}/split`),
    () => api.put("unflushed").then(() => api.json("PUT", "tags/app@main", { ref: large })),
    () => runJob(api, "gc", FORCED),
  ])
    await change().then(expectTrueTotals);
});

it("holds a bounded number of large blobs at once, however many requests read them", async () => {
  const api = client();
  const hash = await api.put(noise(4 * MiB));
  let [started, done, most] = [0, 0, 0];
  const noting = (call, proceed) => {
    if (call.service === "R2") most = Math.max(most, ++started - done);
    return proceed();
  };
  const read = async () => {
    const response = await api.send("GET", `blobs/${hash}`);
    await scheduler.wait(20);
    done++;
    return sha256(await response.bytes());
  };
  const hashes = await intercepting(noting, () => Promise.all(Array.from({ length: 16 }, read)));
  expect([new Set(hashes), most <= 7]).toEqual([new Set([hash]), true]);
});
