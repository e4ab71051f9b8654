import { listDurableObjectIds, runDurableObjectAlarm, runInDurableObject } from "cloudflare:test";
import { env } from "cloudflare:workers";
import { expect, it, onTestFinished, vi } from "vitest";
import { limits } from "../../../src/model/limits.ts";
import { filterOf, mayHold } from "../../../src/worker/builds/target-filter.ts";
import { KiB, noise, sha256 } from "../../support/data.ts";
import { client, expectProblem } from "../support/client.ts";
import { intercepting } from "../support/platform.ts";
import { DAY, FORCED, holds, HOUR, pass, runJob, useOwnClock } from "../support/upkeep.ts";

useOwnClock();

const MINUTE = 60_000;
const actionOf = (name, more = {}) => ({
  action: sha256(`${name}`),
  outcome: "hit",
  target: `//:${name}`,
  mnemonic: "Genrule",
  startedAt: Date.now(),
  ms: 5,
  ...more,
});
const testOf = (label, outcome, inputs = undefined) => ({
  label,
  kind: "cc_test",
  outcome,
  outputs: [],
  test: { ms: 1, cached: false, inputs: inputs && sha256(inputs) },
});
const report = (api, id, actions, more = {}) =>
  api.json("POST", `builds/${id}`, { tool: "bazel", actions, ...more });
const idsOf = async (api, query = "") => (await api.json("GET", `builds${query}`)).builds.map(({ id }) => id);
const indexOf = ({ namespace }) => env.BUILDS.getByName(namespace);
const inIndex = (api, work) => runInDurableObject(indexOf(api), (_, { storage }) => work(storage));
const rowsIn = (api, table) =>
  inIndex(api, ({ sql }) => sql.exec(`SELECT count(*) AS n FROM ${table}`).one().n);
const rowsInD1 = ({ namespace }) =>
  env.DB.prepare("SELECT count(*) AS n FROM build_reports WHERE namespace = ?").bind(namespace).first("n");

async function seal(api) {
  pass(10 * MINUTE);
  await runDurableObjectAlarm(indexOf(api));
}

async function actionsOf(api, id) {
  const all = [];
  for (let after = ""; after !== null;) {
    const page = await api.json("GET", `builds/${id}?after=${after}`);
    all.push(...page.actions);
    after = page.next;
  }
  return all;
}

function lower(name, value) {
  const before = limits[name];
  limits[name] = value;
  onTestFinished(() => void (limits[name] = before));
}

/** The rows that the index reads for `work`. */
async function rowsRead(api, work) {
  let exec;
  await inIndex(api, ({ sql }) => void (exec = vi.spyOn(sql, "exec")));
  await work();
  const total = await inIndex(api, () =>
    exec.mock.results.reduce((sum, { value }) => sum + value.rowsRead, 0),
  );
  exec.mockRestore();
  expect(total).toBeGreaterThan(0);
  return total;
}

/** As the releases wrote them: a row for each of `builds`, a second apart. */
async function storeInD1(api, builds) {
  await api.json("GET", "settings");
  const rows = builds.map((build, i) => [
    build,
    `r${i}`,
    Date.now() - (builds.length - i) * 1000,
    JSON.stringify([actionOf(`${build}-${i}`)]),
  ]);
  await env.DB.prepare(
    `INSERT INTO build_reports SELECT ?, value ->> 0, value ->> 1, value ->> 2, 'bazel 7', 0, 0, '{"hit":1}', value ->> 3 FROM json_each(?)`,
  )
    .bind(api.namespace, JSON.stringify(rows))
    .run();
}

it("adds reports up, once each and in the order of their ends, before and after they become a blob", async () => {
  const api = client();
  const [miss, executed] = [
    actionOf("a", { outcome: "miss" }),
    actionOf("a", { outcome: "executed", ms: 900 }),
  ];
  await report(api, "one", [executed], { figures: { prefetched: 7 } });
  await report(api, "one", [miss], { figures: { prefetched: 3 } });
  await report(api, "one", [miss]);
  await report(api, "one", [], { figures: { wasted: 1 } });
  const summary = {
    id: "one",
    tool: "bazel",
    startedAt: miss.startedAt,
    endedAt: miss.startedAt + 900,
    counts: { hit: 0, miss: 1, stored: 0, executed: 1, failed: 0 },
    figures: { prefetched: 7, wasted: 1 },
  };
  for (const [pending, sealed] of [
    [2, 0],
    [0, 1],
  ]) {
    expect([await rowsIn(api, "pending_parts"), await rowsIn(api, "sealed_parts")]).toEqual([
      pending,
      sealed,
    ]);
    expect((await api.json("GET", "builds")).builds).toMatchObject([summary]);
    expect(await actionsOf(api, "one")).toEqual([miss, executed]);
    await seal(api);
  }
  expect([await rowsInD1(api), await inIndex(api, (storage) => storage.getAlarm())]).toEqual([0, null]);
  await expectProblem(
    api.send("POST", "builds/one", { tool: "", actions: [] }),
    400,
    "invalid_request",
    /at least one/,
  );
  await expectProblem(client().send("GET", "builds/one"), 404, "not_found");
});

it("pages a long build, and loses nothing when it is sealed between two pages", async () => {
  const api = client();
  const long = "x".repeat(280);
  for (let part = 0; part < 30; part++, pass(1))
    await report(
      api,
      "long",
      Array.from({ length: 250 }, (_, i) => actionOf(`${part}-${i}`, { target: long, mnemonic: long })),
    );
  const first = await api.json("GET", "builds/long");
  await seal(api);
  const second = await api.json("GET", `builds/long?after=${first.next}`);
  expect(new Set([...first.actions, ...second.actions].map(({ action }) => action)).size).toBe(7500);
  expect([(await actionsOf(api, "long")).length, await rowsIn(api, "sealed_parts")]).toEqual([7500, 3]);
});

it("keeps parts pending and readable while their blob cannot be stored", async () => {
  const api = client();
  await report(api, "one", [actionOf("a")]);
  const down = ({ service }, proceed) =>
    service === "object" ? Promise.reject(new Error("down")) : proceed();
  await intercepting(down, () => seal(api));
  expect([await rowsIn(api, "sealed_parts"), (await actionsOf(api, "one")).length]).toEqual([0, 1]);
  await seal(api);
  expect([await rowsIn(api, "sealed_parts"), (await actionsOf(api, "one")).length]).toEqual([1, 1]);
});

it("finds a target's actions in the latest earlier build that has any", async () => {
  const api = client();
  const [old, recent] = [actionOf("old", { target: "//:t" }), actionOf("recent", { target: "//:t" })];
  await report(api, "first", [old]);
  await seal(api);
  await report(api, "second", [recent, actionOf("other")]);
  await report(api, "third", [actionOf("other")]);
  await report(api, "fourth", [actionOf("now", { target: "//:t" })]);
  const before = async (id) =>
    (await api.json("GET", `builds/${id}/earlier?target=//:t&mnemonic=Genrule`)).actions;
  expect([await before("fourth"), await before("second"), await before("first")]).toEqual([
    [recent],
    [old],
    [],
  ]);

  const targets = (prefix, length) =>
    Array.from({ length }, (_, i) => ({ target: `//${prefix}:${i}`, mnemonic: "" }));
  const filter = filterOf(targets("in", 500));
  expect(targets("in", 500).every((target) => mayHold(filter, target))).toBe(true);
  expect(targets("out", 10_000).filter((target) => mayHold(filter, target)).length).toBeLessThan(20);
});

it("reads as many rows after 11,000 builds as after 1,100", async () => {
  const rowsAfter = async (count) => {
    const api = client();
    const add = (id, branch, outcome) =>
      report(api, id, [actionOf(id)], {
        provenance: { user: "ann", branch, commit: sha256(id) },
        targets: [testOf("//:t", outcome)],
      });
    await add("3", "rare", "flaky");
    await add("model", "main", "passed");
    // Copies of that build are much quicker to make than reports.
    await inIndex(api, ({ sql }) => {
      sql.exec(
        `WITH RECURSIVE copies (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies LIMIT ?)
         INSERT INTO builds SELECT NULL, n, scope, created_at, bytes, summary, short_commit, branch, user, repository
         FROM copies, builds WHERE id = 'model' AND n != 3`,
        count,
      );
      sql.exec(
        "INSERT INTO sealed_parts SELECT number, 'actions', '', 0, '', zeroblob(16) FROM builds WHERE number > 2",
      );
      sql.exec(
        "INSERT INTO test_runs SELECT '//:t', number, 'passed', 1, NULL, 0 FROM builds WHERE number > 2",
      );
    });
    await add("last", "main", "passed");
    const last = "builds/last";
    const rows = [];
    for (const path of [
      ...["", "?branch=rare", "?user=ann", `?commit=${sha256("3")}`, "?command=absent"].map(
        (query) => `builds${query}`,
      ),
      ...["", "/overview", "/targets", "/earlier?target=none&mnemonic="].map((rest) => last + rest),
      ...["tests", "tests?prefix=//", "tests/runs?label=//:t"],
    ])
      rows.push([path, await rowsRead(api, () => api.json("GET", path))]);
    return [
      ...rows,
      await rowsRead(api, () =>
        report(api, "new", [actionOf("new")], { targets: [testOf("//:t", "failed", "x")] }),
      ),
    ];
  };
  expect(await rowsAfter(11_000)).toEqual(await rowsAfter(1100));
});

it("filters and pages the list, and tells running builds from silent ones", async () => {
  const api = client();
  const progress = { startedAt: Date.now(), at: Date.now() };
  for (let i = 0; i < 60; i++) {
    const provenance = {
      command: `make t${i}`,
      user: i % 2 ? "ann" : "ben",
      branch: `b${i % 3}`,
      commit: sha256(`${i}`),
    };
    await report(api, `n${i}`, [], {
      provenance,
      progress: { ...progress, ...(i > 0 && { exitCode: Number(i === 7) }) },
    });
  }
  const first = await api.json("GET", "builds");
  expect([first.builds[0], await idsOf(api, `?after=${first.next}`)]).toEqual([
    expect.objectContaining({ id: "n59", state: "succeeded", reporter: "admin" }),
    Array.from({ length: 10 }, (_, i) => `n${9 - i}`),
  ]);
  expect(await idsOf(api, "?user=ann&branch=b0&command=t5")).toEqual(["n57", "n51"]);
  expect(await idsOf(api, `?commit=${sha256("8").slice(0, 9).toUpperCase()}`)).toEqual(["n8"]);
  expect([await idsOf(api, "?state=failed"), await idsOf(api, "?state=running")]).toEqual([["n7"], ["n0"]]);
  pass(6 * MINUTE);
  expect(await idsOf(api, "?state=unknown")).toEqual(["n0"]);
  await expectProblem(api.send("GET", "builds?commit=abc"), 400, "invalid_request", /at least 7/);
  for (const job of ["javascript:alert(1)", "https://user:password@ci.test/1"])
    await expectProblem(
      api.send("POST", "builds/n1", { tool: "", actions: [], provenance: { job } }),
      400,
      "invalid_request",
      /job/,
    );
});

it("marks the runs of a test that passed and failed on the same inputs, within a scope", async () => {
  const api = client();
  const fork = await api.as({ role: "write", scope: "pr-1" });
  const cached = { ...testOf("//:t", "passed", "a"), test: { ms: 1, cached: true } };
  for (const [id, target, caller = api] of [
    ["red", testOf("//:t", "failed", "a")],
    ["fixed", testOf("//:t", "passed", "b")],
    ["fork", testOf("//:t", "failed", "b"), fork],
    ["unseen", testOf("//:t", "timeout")],
    ["cached", cached],
    ["green", testOf("//:t", "passed", "a")],
    ["retried", testOf("//:u", "flaky")],
    ["steady", testOf("//other:v", "passed")],
  ])
    await report(caller, id, [], { targets: [target] });
  const history = async () =>
    (await api.json("GET", "tests/runs?label=//:t")).items.map(({ build, flaky }) =>
      flaky ? `${build}!` : build,
    );
  expect(await history()).toEqual(["green!", "unseen", "fork", "fixed", "red!"]);
  expect((await api.json("GET", "tests")).tests).toMatchObject([
    { label: "//:u", flaky: 1, runs: 1 },
    { label: "//:t", flaky: 2, failed: 3, runs: 5 },
  ]);
  expect((await api.json("GET", "tests?prefix=//o")).tests).toMatchObject([{ label: "//other:v" }]);
  await api.json("DELETE", "builds/fork");
  expect([await history(), (await api.json("GET", "audit")).records[0].action]).toEqual([
    ["green!", "unseen", "fixed", "red!"],
    "build.remove",
  ]);
});

it("keeps the logs and outputs that a build shows for as long as the build", async () => {
  const api = client();
  await api.json("PUT", "settings", { retentionSeconds: 3 * 24 * 3600 });
  const [log, output] = [await api.put("an old log"), await api.put("an old output")];
  pass(3 * DAY);
  const outputs = [output, sha256("absent")].map((hash) => ({ name: "out", sha256: hash, size: 13 }));
  const logs = [{ name: "test.log", sha256: log, size: 10 }];
  const failure = { label: "//:t", outcome: "failed", step: "", message: "", excerpt: "", cases: [], logs };
  await report(api, "one", [], {
    targets: [{ ...testOf("//:t", "failed"), outputs }],
    findings: { failures: [failure], error: "first" },
    log: { at: 0, text: "ab" },
  });
  const { next } = await api.json("GET", "builds/one/log");
  await report(api, "one", [], {
    findings: { error: "second" },
    log: { at: 2, text: "c" },
    progress: { startedAt: 1, at: 2, exitCode: 3 },
  });
  expect((await api.json("GET", `builds/one/log?after=${next}`)).pieces).toEqual([{ at: 2, text: "c" }]);
  await seal(api);
  pass(3 * DAY - HOUR);
  await runJob(api, "gc");
  expect(await api.json("GET", "builds/one/overview")).toMatchObject({
    state: "failed",
    error: "second",
    failures: [failure],
    targetCounts: { failed: 1 },
  });
  expect((await api.json("GET", "builds/one/targets")).items[0].outputs).toEqual(outputs);
  expect([await holds(api, log), await holds(api, output)]).toEqual([true, true]);
});

it("shows every failure and the error of a build whose failed test cases take megabytes", async () => {
  const api = client();
  const cases = Array.from({ length: limits.failedCases }, (_, n) => ({
    name: `${n}`,
    message: "at ".repeat(2000),
  }));
  const labels = Array.from({ length: 50 }, (_, n) => `//:t${n}`);
  for (let at = 0; at < labels.length; at += 5) {
    const failures = labels
      .slice(at, at + 5)
      .map((label) => ({ label, outcome: "failed", step: "", message: "m", excerpt: "e", cases, logs: [] }));
    await report(api, "red", [], { findings: { failures }, progress: { startedAt: 1, at } });
  }
  await report(api, "red", [], {
    findings: { error: "last" },
    progress: { startedAt: 1, at: 99, exitCode: 3 },
  });
  const { error, failures } = await api.json("GET", "builds/red/overview");
  expect([error, failures.map(({ label }) => label)]).toEqual(["last", labels]);
  expect([failures[0].cases.length, failures.at(-1).cases.length, failures.at(-1).message]).toEqual([
    20,
    0,
    "m",
  ]);
});

it("finds any tool's entry by the key that the tool prints", async () => {
  const api = client();
  const hash = sha256("key");
  const keys = [
    `gradle/${hash}`,
    `ccache/${hash.slice(0, 2)}/${hash.slice(2)}`,
    `sccache/${[...hash.slice(0, 3)].join("/")}/${hash}`,
    "plain",
  ];
  for (const key of keys) await api.json("PUT", `/kv/${api.namespace}/${key}`, "x");
  await api.json("PUT", `/turbo/${api.namespace}/v8/artifacts/${hash.slice(0, 16)}`, "x");
  await api.json("PUT", `actions/${hash}`, {});
  const found = async (q) =>
    (await api.json("GET", `entries/search?q=${q}`)).entries.map(({ key }) => key).sort();
  expect(await found(hash.slice(0, 8).toUpperCase())).toEqual([
    `action/${hash}`,
    ...keys
      .slice(0, 3)
      .map((key) => `kv/${key}`)
      .sort(),
    `turbo/${hash.slice(0, 16)}`,
  ]);
  expect([
    await found("pl"),
    await found("kv/gr"),
    await found("%25"),
    (await found(`sha256:${hash}/12`)).length,
  ]).toEqual([["kv/plain"], [`kv/${keys[0]}`], [], 4]);
});

it("moves the reports of earlier releases out of D1, the latest and the wanted first, and counts each once", async () => {
  const api = client();
  await storeInD1(api, ["oldest", ...Array(70).fill("middle"), ...Array(70).fill("latest")]);
  const noDeletes = ({ statements = [] }, proceed) =>
    statements.some(({ sql }) => sql.startsWith("DELETE FROM build_reports"))
      ? Promise.reject(new Error("down"))
      : proceed();
  await intercepting(noDeletes, () => expectProblem(api.send("GET", "builds"), 502, "storage_fault"));
  expect(await idsOf(api)).toEqual(["latest", "middle"]);
  expect(await actionsOf(api, "oldest")).toEqual([actionOf("oldest-0")]);
  await runDurableObjectAlarm(indexOf(api));
  await seal(api);
  const { builds } = await api.json("GET", "builds");
  expect(builds.map(({ id, tool, counts }) => `${id} ${tool} ${counts.hit}`)).toEqual([
    "latest bazel 7 70",
    "middle bazel 7 70",
    "oldest bazel 7 1",
  ]);
  expect([
    await rowsInD1(api),
    await rowsIn(api, "pending_parts"),
    (await actionsOf(api, "middle")).length,
  ]).toEqual([0, 0, 70]);
});

it("creates no index for a collection, which still expires what is in D1", async () => {
  const api = client();
  await storeInD1(api, ["old"]);
  await runJob(api, "gc");
  expect(await rowsInD1(api)).toBe(1);
  pass(31 * DAY);
  await runJob(api, "gc");
  expect(await rowsInD1(api)).toBe(0);
  expect((await listDurableObjectIds(env.BUILDS)).map(String)).not.toContain(String(indexOf(api).id));
});

it("keeps a build whole for the retention, and then removes it with its blobs", async () => {
  const api = client();
  await api.json("PUT", "settings", { retentionSeconds: 3 * 24 * 3600 });
  await report(api, "one", [actionOf("a")]);
  await seal(api);
  pass(3 * DAY);
  expect((await runJob(api, "gc")).kept.blobs).toBe(1);
  expect(await idsOf(api)).toEqual(["one"]);
  pass(3 * HOUR);
  await runJob(api, "gc", { dryRun: true });
  expect(await idsOf(api)).toEqual(["one"]);
  await report(api, "two", [actionOf("b")]);
  expect([(await runJob(api, "gc")).kept.blobs, await idsOf(api)]).toEqual([0, ["two"]]);
  await runJob(api, "gc", FORCED);
  expect([await idsOf(api), await rowsIn(api, "pending_parts"), await rowsIn(api, "sealed_parts")]).toEqual([
    [],
    0,
    0,
  ]);
});

it("holds reports to the quota, to their scope and to the index's limits", async () => {
  const api = client();
  const post = (caller, id, more = {}) =>
    caller.send("POST", `builds/${id}`, { tool: "", actions: [actionOf(Math.random())], ...more });
  await report(api, "main", [actionOf("a")]);
  await expectProblem(
    post(await api.as({ role: "write", scope: "pr-1" }), "main"),
    403,
    "forbidden",
    /another scope/,
  );
  const figures = Object.fromEntries(Array.from({ length: 33 }, (_, i) => [`f${i}`, 1]));
  await expectProblem(post(api, "many", { figures }), 413, "limit_exceeded");
  await expectProblem(
    post(api, "long", { log: { at: 0, text: "x".repeat(2 ** 21) } }),
    413,
    "limit_exceeded",
    /log/,
  );
  lower("buildBytes", 100);
  await expectProblem(post(api, "main"), 413, "limit_exceeded");
  lower("buildIndexBytes", 1);
  expect([(await post(api, "next")).status, await idsOf(api)]).toEqual([204, ["next"]]);
  lower("pendingBuildBytes", 100);
  await expectProblem(post(api, "last"), 429, "rate_limited");

  const full = client();
  await full.put(noise(10 * KiB));
  await full.json("PUT", "settings", { quotaBytes: 10 });
  await expectProblem(post(full, "one"), 507, "quota_exceeded");
});
