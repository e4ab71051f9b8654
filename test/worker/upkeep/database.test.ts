// D1 is shared by all namespaces, and has a limit: what an entry takes of it, and what happens as it fills.
import { env } from "cloudflare:workers";
import { expect, it } from "vitest";
import { limits } from "../../../src/model/limits.ts";
import { databaseWarning } from "../../../src/model/metrics/database.ts";
import { DATABASE_UPKEEP } from "../../../src/worker/namespaces/database-room.ts";
import { KiB, MiB, noise, sha256 } from "../../support/data.ts";
import { client, expectProblem } from "../support/client.ts";
import { intercepting } from "../support/platform.ts";
import { pool } from "../support/pool.ts";
import {
  chunked,
  DAY,
  FORCED,
  holds,
  pass,
  putChunked,
  recordsOf,
  runJob,
  step,
  useOwnClock,
} from "../support/upkeep.ts";

useOwnClock();

const RULE = { issuer: "https://issuer.test", claims: { sub: ["ci"] }, role: "read" };

const sizeOfD1 = async () => (await env.DB.prepare("SELECT 1").all()).meta.size_after;
const countOf = ({ namespace }, where = "true") =>
  env.DB.prepare(`SELECT count(*) AS n FROM cache_entries WHERE namespace = ? AND ${where}`)
    .bind(namespace)
    .first("n");
const printing = (bytes) => ({ stdoutRaw: Buffer.from(bytes).toString("base64") });

/** Entries of about 400 bytes, the i-th last used `days + i % spread` days ago. */
function addEntries({ namespace }, count, { days, spread = 1 }) {
  return env.DB.prepare(
    `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?2)
     INSERT INTO cache_entries SELECT ?1, 'kv/' || hex(randomblob(32)), '', randomblob(250), 'client', 'w', 0, ?3 - i % ?4 * ${DAY}, 0 FROM n`,
  )
    .bind(namespace, count, Date.now() - days * DAY, spread)
    .run();
}

/** The same client, in a deployment whose D1 is this full. */
const atShare = async (api, share) =>
  api.with({ bindings: { DATABASE_MIB: (await sizeOfD1()) / share / MiB } });
const putKey = (api, key) => api.send("PUT", `/kv/${api.namespace}/${key}`, key);
async function evicted() {
  while (await step({ namespace: DATABASE_UPKEEP }));
}

it("keeps a large result in a blob, which counts towards the quota", async () => {
  const api = client();
  await api.json("PUT", "settings", { quotaBytes: 1_000_000 });
  const before = await sizeOfD1();
  await api.json("PUT", `actions/${sha256("a")}`, printing(noise(900_000, 1)));
  const refused = api.send("PUT", `actions/${sha256("b")}`, printing(noise(900_000, 2)));
  await expect.poll(() => step(api)).toBe(true);
  while (await step(api));
  await expectProblem(refused, 507, "quota_exceeded");
  expect(await sizeOfD1()).toBeLessThan(before + 16 * KiB);
  expect(sha256((await api.json("GET", `actions/${sha256("a")}`)).stdoutRaw)).toBe(
    sha256(printing(noise(900_000, 1)).stdoutRaw),
  );
});

it("serves, renews, backs up and expires a result that lies in a blob like any other", async () => {
  const [api, copy, action] = [client(), client(), sha256("a")];
  const result = printing(noise(2 * KiB));
  await api.json("PUT", `actions/${action}`, result);
  expect(await api.json("PUT", `actions/${action}`, result, { "If-None-Match": "*" })).toEqual({
    outcome: "unchanged",
  });
  for (let month = 0; month < 2; month++) {
    pass(20 * DAY);
    await runJob(api, "gc");
    expect(Object.keys((await api.json("POST", "actions/read", { actions: [action] })).results)).toEqual([
      action,
    ]);
  }
  expect(await copy.json("POST", "records", { records: await recordsOf(api) })).toMatchObject({ entries: 1 });
  expect(await copy.json("GET", `actions/${action}`)).toEqual(result);

  const [{ sha256: blob }] = (await api.json("GET", "digests")).items;
  await api.json("DELETE", `blobs/${blob}?force=true`);
  expect([(await api.send("GET", `actions/${action}`)).status, await recordsOf(api)]).toEqual([404, []]);
});

it("evicts the oldest entries of all namespaces, none inside the guarantee window and no Git LFS object", async () => {
  const [old, young] = [client(), client()];
  const objects = [{ oid: await old.put("data"), size: 4 }];
  await old.json("POST", `/lfs/${old.namespace}/objects/batch`, { operation: "upload", objects });
  await young.put("x");
  pass(40 * DAY);
  await addEntries(old, 2000, { days: 10, spread: 20 });
  await addEntries(young, 2000, { days: 0, spread: 10 });

  const crowded = await atShare(young, 0.81);
  expect(databaseWarning((await crowded.json("GET", "stats")).database)).toMatch(
    /the oldest cache entries go/,
  );
  expect((await putKey(crowded, "starts it")).status).toBeLessThan(300);
  await evicted();
  const left = await countOf(old, "key GLOB 'kv/*'");
  expect([left > 500, left < 1800, await countOf(young)]).toEqual([true, true, 2001]);
  expect(
    await countOf(old, `key GLOB 'kv/*' AND checked_at <= ${Date.now() - (10 + left / 100) * DAY}`),
  ).toBe(0);
  expect((await old.json("GET", "stats")).totals.evicted_entries).toBe(2000 - left);

  // What was evicted has made room, also where the file has not shrunk. With none, it would grow by a tenth.
  const size = await sizeOfD1();
  await addEntries(old, (2000 - left) / 2, { days: 5 });
  expect(await sizeOfD1()).toBeLessThan(size * 1.07);

  pass(7 * 3_600_000);
  await putKey(await atShare(young, 5), "starts it again");
  await evicted();
  expect([await countOf(old), await countOf(young, `checked_at > ${Date.now() - DAY}`)]).toEqual([1, 201]);
});

it("refuses first whoever fills D1, then all entries, then tags, and never tokens", async () => {
  const [flood, { api: other, submit, runner, status }] = [client(), pool()];
  const ref = await flood.put("x").then(() => other.put("x"));
  pass(100 * DAY);
  await addEntries(flood, 8000, { days: 0 });
  await putKey(await atShare(flood, 0.81), "starts the measuring");
  await evicted();

  const answersAt = async (share) => {
    const [floods, others] = [await atShare(flood, share), await atShare(other, share)];
    const answers = [
      await putKey(floods, `at ${share}`),
      await putKey(others, `at ${share}`),
      await floods.send("PUT", `tags/app@${share}`, { ref }),
      await others.send("POST", "tokens", { role: "read" }),
    ];
    return answers.map(({ status }) => (status < 300 ? "ok" : status));
  };
  expect(await answersAt(0.86)).toEqual([507, "ok", "ok", "ok"]);
  expect(await answersAt(0.91)).toEqual([507, 507, "ok", "ok"]);
  expect(await answersAt(0.96)).toEqual([507, 507, 507, "ok"]);
  await expectProblem(
    (await atShare(flood, 0.86)).send("PUT", `actions/${sha256("a")}`, {}),
    507,
    "quota_exceeded",
    /of it for "test-/,
  );

  const [execution, worker] = [await submit(), runner({}, await atShare(other, 0.96))];
  expect((await worker.report(await worker.lease())).status).toBe(204);
  expect((await status(execution)).state).toBe("finished");
});

it("does not let a tool fill the audit log by storing and deleting entries", async () => {
  const main = client();
  const request = await main.as({ role: "write", scope: "pr" });
  const remove = (api) => api.send("DELETE", `/kv/${api.namespace}/key`);
  for (const api of [request, main]) await putKey(api, "key").then(() => remove(api));
  const { records } = await main.json("GET", "audit?action=entry");
  expect([records.map(({ actor }) => actor), await countOf(main)]).toEqual([["admin"], 0]);
  expect((await remove(await atShare(main, 0.96))).status).toBe(507);
});

it.each([
  ["token.create", (api) => api.send("POST", "tokens", { role: "read" })],
  ["rule.add", (api) => api.send("POST", "rules", { ...RULE, audience: crypto.randomUUID() })],
  ["settings.change", (api, n) => api.send("PUT", "settings", { quotaBytes: MiB + n })],
  ["remote.set", (api) => api.send("PUT", "remotes/npm", { url: "https://origin.test/" })],
  ["blob.remove", (api) => api.send("DELETE", `blobs/${sha256("absent")}?force=true`)],
  ["build.remove", (api) => api.send("DELETE", "builds/absent")],
  ["gc.start", (api) => api.send("POST", "gc", {})],
])("rations an admin's %s where tags have no room, and still revokes tokens", async (action, change) => {
  const api = client();
  const { id } = await api.json("POST", "tokens", { role: "read" });
  pass(2 * DAY);
  await env.DB.prepare(
    `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?)
     INSERT INTO audit_log (namespace, at, actor, action, subject, detail) SELECT ?, ?, 'admin', ?, '', '{}' FROM n`,
  )
    .bind(limits.rationedChanges - 1, api.namespace, Date.now(), action)
    .run();
  const full = await atShare(api, 0.96);
  const recorded = async () => (await api.json("GET", `audit?action=${action}&limit=1000`)).records.length;
  const before = await recorded();
  await change(full, 1);
  await expectProblem(change(full, 2), 507, "quota_exceeded", /no room.* 100 changes of the kind/);
  expect((await full.send("DELETE", `tokens/${id}`)).status).toBe(204);
  expect(await recorded()).toBe(before + 1);

  while (await step(api));
  pass(DAY);
  await change(full, 3);
  expect(await recorded()).toBe(before + 2);
  while (await step(api));
});

const lfsBatch = (api, operation, ...objects) =>
  api.send("POST", `/lfs/${api.namespace}/objects/batch`, { operation, objects });

it("marks no Git LFS object that has lost a chunk, and marks the rest of its batch", async () => {
  const [api, large] = [client(), chunked("lfs")];
  const whole = { oid: await api.put("data"), size: 4 };
  const broken = { oid: await putChunked(api, large), size: Buffer.concat(large.chunks).length };
  await api.json("DELETE", `blobs/${sha256(large.chunks[1])}?force=true`);
  expect((await lfsBatch(api, "upload", broken, whole)).status).toBe(503);
  expect((await api.json("GET", "entries")).entries).toMatchObject([{ key: `lfs/${whole.oid}` }]);
  expect(await runJob(api, "fsck")).toMatchObject({ lost: 0 });
});

it("marks no Git LFS object that is removed between its check and its mark", async () => {
  const api = client();
  const oid = await api.put("data");
  let removal;
  const removeFirst = async ({ statements = [] }, proceed) => {
    if (statements.some(({ sql }) => sql.startsWith("INSERT INTO cache_entries")))
      await (removal ??= api.json("DELETE", `blobs/${oid}?force=true`));
    return proceed();
  };
  const { status } = await intercepting(removeFirst, () => lfsBatch(api, "upload", { oid, size: 4 }));
  expect([status, await countOf(api)]).toEqual([503, 0]);
});

it("lets the main scope take a Git LFS object that a branch has fetched for longer than the retention", async () => {
  const main = client();
  const branch = await main.as({ role: "write", scope: "pr", expiresInSeconds: null });
  const object = { oid: await branch.put("data"), size: 4 };
  await lfsBatch(branch, "upload", object);
  for (const fetcher of [branch, branch, main]) {
    pass(20 * DAY);
    await runJob(main, "gc");
    await lfsBatch(fetcher, "download", object);
  }
  await runJob(main, "gc", FORCED);
  expect(await holds(main, object.oid)).toBe(true);
});

it("keeps a pull request's Git LFS objects only as long as a cache entry, unless the main scope fetches them", async () => {
  const api = client();
  const [branch, main] = [await api.as({ role: "write", scope: "pr" }), await api.as({ role: "write" })];
  const batch = async (caller, operation, ...texts) =>
    (
      await caller.json("POST", `/lfs/${api.namespace}/objects/batch`, {
        operation,
        objects: texts.map((text) => ({ oid: sha256(text), size: text.length })),
      })
    ).objects;
  const texts = ["merged", "abandoned"];
  for (const [index, { actions }] of (await batch(branch, "upload", ...texts)).entries()) {
    const anybody = api.with({ token: "" });
    await anybody.send("PUT", actions.upload.href, texts[index]);
    const unscoped = new URL(actions.verify.href);
    unscoped.searchParams.set("writer", Buffer.from('["admin",""]').toString("base64url"));
    expect((await anybody.send("POST", unscoped.href)).status).toBe(403);
    expect((await (await api.as({ role: "runner" })).send("POST", unscoped.pathname)).status).toBe(403);
    await anybody.json("POST", actions.verify.href);
  }
  const marks = async () =>
    (await api.json("GET", "entries")).entries.map(({ scope, writer }) => `${scope} ${writer}`).sort();
  await batch(await api.as({ role: "read" }), "download", "abandoned");
  expect(await marks()).toEqual([`pr ${branch.id}`, `pr ${branch.id}`]);

  await batch(main, "download", "merged");
  pass(31 * DAY);
  await runJob(api, "gc");
  const held = () => Promise.all(texts.map((text) => holds(api, sha256(text))));
  expect([await marks(), await held()]).toEqual([[` ${main.id}`], [true, false]]);

  expect(await api.json("DELETE", `entries?writer=${main.id}`)).toMatchObject({ removed: 0 });
  expect(await api.json("DELETE", `entries?writer=${main.id}&prefix=lfs/`)).toMatchObject({ removed: 1 });
  await runJob(api, "gc", FORCED);
  expect(await held()).toEqual([false, false]);
});
