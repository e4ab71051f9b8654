/**
 * The record of each build. A namespace's `BuildIndex` has the summaries, and its blobs have the rest.
 *
 * No build is a root of the garbage collector. Each blob that a build needs was written or used after the build began, and
 * the collector removes the builds that began before its cut-off before it removes any blob. So a build that is listed
 * is whole, and old builds give way to a quota as old cache entries do.
 */
import { limits } from "../../model/limits.ts";
import type {
  BuildAction,
  BuildFailure,
  BuildList,
  BuildOverview,
  BuildReport,
  BuildsQuery,
  EarlierActions,
  LogPage,
  TestRun,
  TestSummary,
} from "../../model/schemas/builds.ts";
import type { Page } from "../../model/schemas/names.ts";
import type { Env } from "../env.ts";
import { rationed } from "../namespaces/audit.ts";
import { hasPin } from "../namespaces/pins.ts";
import { callObject } from "../platform/faults.ts";
import { checkRoom } from "../store/blobs/quota.ts";
import { USE_RESOLUTION_MS } from "../store/index/shard-rows.ts";
import type { Store } from "../store/store.ts";
import type { BuildIndex } from "./build-index.ts";
import { expireReports } from "./d1-reports.ts";
import { type Items, readParts, type Stream } from "./parts.ts";
import type { TargetOf } from "./target-filter.ts";

/** A report is stored compressed, and only its digests do not shrink. */
const COMPRESSION = 4;

/** These hold all that a proxy reports of a build's failures. */
const OVERVIEW_PAGES = 8;

export interface BuildStore extends Store {
  readonly builds: Env["BUILDS"];
}

export async function recordBuild(
  store: BuildStore,
  id: string,
  reporter: string,
  report: BuildReport,
): Promise<void> {
  await Promise.all([
    checkRoom(store, Math.ceil(JSON.stringify(report).length / COMPRESSION)),
    checkFiles(store, report),
  ]);
  await callIndex(store, (index) =>
    index.record(store.namespace, id, { scope: store.scope, reporter }, report),
  );
}

/**
 * Counts as a use of the logs and outputs that a report names. A log that is not there loses its digest, since Bazel uploads
 * those before it tells of them. An output may still be on its way.
 */
async function checkFiles({ index }: Store, { targets = [], findings }: BuildReport): Promise<void> {
  const logs = (findings?.failures ?? []).flatMap((failure) => failure.logs);
  const files = [...logs, ...targets.flatMap(({ outputs }) => outputs)];
  const missing = new Set(await index.missing(files.flatMap(({ sha256 }) => sha256 ?? [])));
  for (const log of logs) if (log.sha256 && missing.has(log.sha256)) delete log.sha256;
}

export function listBuilds(store: BuildStore, query: BuildsQuery): Promise<BuildList> {
  return callIndex(store, async (index) => index.list(store.namespace, query));
}

/** Failures past the first page keep their messages and logs, but lose the excerpts and test cases that make them large. */
export async function readOverview(store: BuildStore, id: string): Promise<BuildOverview> {
  const overview = {};
  const failures: BuildFailure[] = [];
  for (let [after, pages] = ["", 1]; ; pages++) {
    const { summary, parts, more } = await callIndex(store, async (index) =>
      index.page(store.namespace, id, "findings", after),
    );
    for (const findings of await readParts<"findings">(store, parts)) {
      Object.assign(overview, findings);
      for (const failure of (findings.failures ?? []).slice(0, limits.buildFailures - failures.length))
        failures.push(pages === 1 ? failure : { ...failure, excerpt: "", cases: [] });
    }
    if (!more || pages === OVERVIEW_PAGES) return { ...overview, ...summary, failures };
    after = parts.at(-1)?.key ?? after;
  }
}

/** While a build is under way, a page may repeat some of the one before. */
export async function readStream<Name extends Stream>(
  store: BuildStore,
  id: string,
  stream: Name,
  after: string,
): Promise<Page<Items[Name]> & { last: string }> {
  const { parts, more } = await callIndex(store, async (index) =>
    index.page(store.namespace, id, stream, after),
  );
  const last = parts.at(-1)?.key ?? after;
  return { items: await readParts<Name>(store, parts), next: more ? last : null, last };
}

export async function readLog(store: BuildStore, id: string, after: string): Promise<LogPage> {
  const { items, next, last } = await readStream(store, id, "log", after);
  return { pieces: items, next: last, more: next !== null };
}

/** The actions of a target in the latest build before `id` that had any, each with its last outcome. */
export async function earlierActions(
  store: BuildStore,
  id: string,
  wanted: TargetOf,
): Promise<EarlierActions> {
  const candidates = await callIndex(store, async (index) => index.earlier(store.namespace, id, wanted));
  const found = new Map<string, BuildAction>();
  for (const [build, ofBuild] of Map.groupBy(candidates, (candidate) => candidate.build)) {
    for (const { part } of ofBuild) {
      for (const action of await readParts<"actions">(store, [part]))
        if (action.target === wanted.target && action.mnemonic === wanted.mnemonic)
          found.set(action.action, action);
    }
    if (found.size > 0) return { build, actions: [...found.values()].slice(0, limits.pageRows) };
  }
  return { actions: [] };
}

export function listTests(store: BuildStore, prefix: string | undefined): Promise<TestSummary[]> {
  return callIndex(store, async (index) => index.tests(prefix));
}

export function testHistory(store: BuildStore, label: string, after: string): Promise<Page<TestRun>> {
  return callIndex(store, async (index) => index.testHistory(label, after));
}

export async function removeBuild(store: BuildStore, actor: string, id: string): Promise<void> {
  await rationed(store, { actor, action: "build.remove", subject: id });
  await callIndex(store, (index) => index.remove(store.namespace, id));
}

/**
 * Removes some of the builds that may need a blob last used by `usedBy`, and says whether there are more. Cron leads here,
 * so it calls no index that a request has not created.
 */
export async function expireBuilds(store: BuildStore, usedBy: number): Promise<boolean> {
  const createdBy = usedBy + USE_RESOLUTION_MS;
  if (await expireReports(store, createdBy)) return true;
  return (await hasPin(store, "builds")) && callIndex(store, (index) => index.expire(createdBy));
}

function callIndex<T>(
  { builds, namespace }: BuildStore,
  call: (index: DurableObjectStub<BuildIndex>) => Promise<T>,
): Promise<T> {
  return callObject(builds, namespace, call);
}
