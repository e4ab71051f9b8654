/** Finding and removing cache entries: old ones, and those that poison a cache. Each call takes one window of keys. */
import type { EntrySummary } from "../../model/access/roles.ts";
import { limits } from "../../model/limits.ts";
import type { EntriesQuery } from "../../model/schemas/access.ts";
import { audited } from "../namespaces/audit.ts";
import { checkDatabaseRoom } from "../namespaces/database-room.ts";
import type { Namespace } from "../namespaces/registry.ts";
import { withDatabase } from "../platform/database.ts";
import type { Store } from "../store/store.ts";
import {
  agesIn,
  expireIn,
  LAST_CHARACTER,
  removingIn,
  removingOwn,
  summariesIn,
  type Window,
  windowOf,
} from "./entry-rows.ts";

const KEYS_PER_STEP = 20_000;

export async function listEntries(
  store: Store,
  query: EntriesQuery,
): Promise<{ entries: EntrySummary[]; next: string | null }> {
  const { window, next } = await windowOf(store, keysOf(query), limits.pageRows);
  return { entries: await summariesIn(store, window, query), next };
}

/** In every scope. The main scope's Git LFS objects are primary data, so they go only if the key or the prefix names them. */
export async function removeEntries(
  store: Store,
  actor: string,
  query: EntriesQuery,
): Promise<{ removed: number; next: string | null }> {
  const { window, next } = await windowOf(store, keysOf(query), KEYS_PER_STEP);
  const { key, prefix, writer, since } = query;
  const deed = {
    actor,
    action: "entry.remove",
    subject: key ?? `${prefix}*`,
    detail: key === undefined ? { writer, since } : {},
  };
  const match = { writer, since, permanentToo: (key ?? prefix).startsWith("lfs/") };
  const removed = await audited(store, deed, (db) => removingIn(db, store.namespace, window, match));
  return { removed, next };
}

/** Removes those of the next entries that were last used by `usedBy`. */
export async function expireEntries(
  where: Namespace,
  { after, ...options }: { after: string; usedBy: number; dryRun: boolean },
): Promise<{ removed: number; next: string | null }> {
  const { window, next } = await windowOf(where, [after, "", LAST_CHARACTER], KEYS_PER_STEP);
  return { removed: await expireIn(where, window, options), next };
}

/** What the next entries take of D1, by their last use. */
export async function measureEntries(
  where: Namespace,
  after: string,
): Promise<{ ages: Awaited<ReturnType<typeof agesIn>>; next: string | null }> {
  const { window, next } = await windowOf(where, [after, "", LAST_CHARACTER], KEYS_PER_STEP);
  return { ages: await agesIn(where, window), next };
}

/**
 * For a tool that takes back an entry of its own scope. Says whether there was one. Audit records stay in D1 for good, so
 * only the main scope leaves one, and needs room for it as for a tag.
 */
export async function removeOwnEntry(store: Store, actor: string, key: string): Promise<boolean> {
  const removing = (db: D1Database): D1PreparedStatement => removingOwn(db, store, key);
  if (store.scope !== "")
    return (await withDatabase(store.database, (db) => removing(db).run(), { once: true })).meta.changes > 0;
  await checkDatabaseRoom(store, "names");
  return (await audited(store, { actor, action: "entry.remove", subject: key }, removing)) > 0;
}

function keysOf({ key, prefix, after }: EntriesQuery): Window {
  return [after, key ?? prefix, key ?? prefix + LAST_CHARACTER];
}
