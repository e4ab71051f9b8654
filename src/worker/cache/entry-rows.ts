/**
 * The table of cache entries. Another index would cost a row write for each entry, so whatever looks at many of them
 * walks the keys, one bounded window a call.
 */
import type { EntrySummary } from "../../model/access/roles.ts";
import { toHex } from "../../model/bytes.ts";
import { HOUR } from "../../model/units.ts";
import type { Checked } from "../namespaces/epochs.ts";
import { EPOCH_SQL, type Namespace } from "../namespaces/registry.ts";
import { changeRows, selectRow, selectRows, withDatabase } from "../platform/database.ts";
import { COMPRESSED } from "../platform/long-values.ts";

/** Starts a `result` that is a BLOB, in hex, since D1 would send it as a list of numbers. Base64 has no colon. */
export const BINARY = "hex:";
export const LAST_CHARACTER = "\u{10FFFF}";

const RESULT = `iif(typeof(result) = 'blob', '${BINARY}' || lower(hex(result)), result)`;
const FACTS = `scope, writer_kind AS writerKind, writer, written_at AS writtenAt, checked_at AS checkedAt, checked_epoch AS checkedEpoch`;
const COLUMNS = "namespace, key, scope, result, writer_kind, writer, written_at, checked_at, checked_epoch";
/** The mark of a Git LFS object in the main scope stands for primary data. */
const IS_PERMANENT = "(key GLOB 'lfs/*' AND scope = '')";
const ROW_BYTES = "length(namespace) + length(key) + length(scope) + length(result) + length(writer) + 32";
/** SQLite seeks by one lower bound only, so that one must be the greater. */
const IN_WINDOW = "namespace = ?1 AND key >= max(?2, ?3) AND key != ?2 AND key <= ?4";

type Scoped = Namespace & { scope: string; fallback?: string | undefined };

export interface Writer {
  kind: "runner" | "client";
  name: string;
}

export interface EntryRow {
  key: string;
  scope: string;
  /** `stored-results.ts` reads it. */
  result: string;
  writerKind: Writer["kind"];
  writer: string;
  writtenAt: number;
  checkedAt: number;
  checkedEpoch: number;
}

export interface NewRow {
  key: string;
  result: Uint8Array;
  writer: Writer;
  writtenAt: number;
  checked: Checked;
}

/** The keys after `after`, from `first` to `last`. */
export type Window = [after: string, first: string, last: string];

export interface Match {
  writer?: string | undefined;
  since: number;
}

/**
 * Of the caller's scope first, then of its fallback, then of the main scope. An earlier release's `result` of more than `mostBytes` is
 * not fetched, and is null. With `replica`, a read replica may answer.
 */
export async function findRows(
  { database, namespace, scope, fallback = "" }: Scoped,
  keys: readonly string[],
  { mostBytes, replica }: { mostBytes: number | undefined; replica: boolean },
): Promise<{
  rows: (EntryRow | { key: string; result: null })[];
  epoch: number | undefined;
  mayLag: boolean;
}> {
  const fits = `?3 IS NULL OR typeof(result) = 'blob' OR (length(result) <= ?3 AND result NOT GLOB '${COMPRESSED}*')`;
  const { results, meta } = await withDatabase(database, (db) =>
    (replica ? db.withSession("first-unconstrained") : db)
      .prepare(
        `SELECT entries.key, iif(${fits}, ${RESULT}, NULL) AS result, ${FACTS}, ${EPOCH_SQL} AS epoch
         FROM json_each(?2) AS asked LEFT JOIN cache_entries AS entries
         ON namespace = ?1 AND entries.key = asked.value AND scope IN ('', ?4, ?5) ORDER BY scope = ?4 DESC, scope DESC`,
      )
      .bind(
        namespace,
        JSON.stringify(keys),
        mostBytes === undefined ? null : 4 * Math.ceil(mostBytes / 3),
        scope,
        fallback,
      )
      .all<(EntryRow | { key: null }) & { epoch: number }>(),
  );
  const rows = results.filter((row): row is EntryRow & { epoch: number } => row.key !== null);
  return { rows, epoch: results[0]?.epoch, mayLag: meta.served_by_primary === false };
}

/** The newest keys that start with `prefix`, those of the caller's own scope first, and then of its fallback. */
export async function newestKeys(
  { database, namespace, scope, fallback = "" }: Scoped,
  prefix: string,
  limit: number,
): Promise<string[]> {
  const sql = `SELECT key FROM cache_entries WHERE namespace = ?1 AND key >= ?2 AND key < ?3 AND scope IN ('', ?4, ?5)
    ORDER BY scope = ?4 DESC, scope DESC, written_at DESC LIMIT ?6`;
  const rows = await selectRows<{ key: string }>(
    database,
    sql,
    namespace,
    prefix,
    prefix + LAST_CHARACTER,
    scope,
    fallback,
    limit,
  );
  return rows.map(({ key }) => key);
}

/** The keys that the caller sees and that start with `prefix`, in order, from the first after `prefix + after`. */
export async function keysAfter(
  { database, namespace, scope, fallback = "" }: Scoped,
  prefix: string,
  { after, limit }: { after: string; limit: number },
): Promise<string[]> {
  const sql = `SELECT DISTINCT key FROM cache_entries
    WHERE namespace = ? AND key > ? AND key < ? AND scope IN ('', ?, ?) ORDER BY key LIMIT ?`;
  const values = [namespace, prefix + after, prefix + LAST_CHARACTER, scope, fallback, limit];
  return (await selectRows<{ key: string }>(database, sql, ...values)).map(({ key }) => key);
}

/**
 * Writes a row, and gives the one before. With `ifAbsent`, and for a client where a runner has written, it replaces
 * only a row whose `result` is `overriding`.
 */
export async function writeRow(
  { database, namespace, scope }: Scoped,
  row: NewRow,
  { ifAbsent, overriding }: { ifAbsent: boolean; overriding: string | null },
): Promise<{ before: EntryRow | undefined; written: boolean; epoch: number }> {
  const [read, write] = await withDatabase(database, (db) =>
    db.batch<(EntryRow | { key: null }) & { epoch: number }>([
      db
        .prepare(
          `SELECT key, ${RESULT} AS result, ${FACTS}, ${EPOCH_SQL} AS epoch
           FROM (SELECT 1) LEFT JOIN cache_entries ON namespace = ?1 AND key = ?2 AND scope = ?3`,
        )
        .bind(namespace, row.key, scope),
      db
        .prepare(upsert(`${RESULT} IS ?10 OR NOT (?11 OR (writer_kind = 'runner' AND ?5 = 'client'))`))
        .bind(...valuesOf(namespace, scope, row), overriding, ifAbsent),
    ]),
  );
  const [found] = read?.results ?? [];
  return {
    before: found?.key === null ? undefined : found,
    written: Boolean(write?.meta.changes),
    epoch: found?.epoch ?? 0,
  };
}

/** For a backup's entry: whether the row that is there was written as late, or is a runner's where this is a client's. */
export async function isSuperseded(
  { database, namespace, scope }: Scoped,
  { key, writer, writtenAt }: Pick<NewRow, "key" | "writer" | "writtenAt">,
): Promise<boolean> {
  const sql = `SELECT 1 FROM cache_entries WHERE namespace = ?1 AND key = ?2 AND scope = ?3 AND ${supersedes("?4", "?5")}`;
  return (await selectRow(database, sql, namespace, key, scope, writtenAt, writer.kind)) !== undefined;
}

export async function restoreRow({ database, namespace, scope }: Scoped, row: NewRow): Promise<void> {
  await changeRows(database, upsert(`NOT ${supersedes("?7", "?5")}`), ...valuesOf(namespace, scope, row));
}

/**
 * Adds those of a client's rows whose keys are free, in one call. The others count as used, and keep their writer.
 * Gives the namespace's epoch, and changes nothing unless that is the epoch of the check.
 */
export async function addRows(
  { database, namespace, scope }: Scoped,
  rows: readonly Pick<NewRow, "key" | "result">[],
  writer: string,
  { at, epoch }: Checked,
): Promise<number> {
  const sql = `INSERT INTO cache_entries (${COLUMNS})
    SELECT ?1, value ->> 0, ?3, unhex(value ->> 1), 'client', ?4, ?5, ?5, ?6 FROM json_each(?2) WHERE ?6 = ${EPOCH_SQL}
    ON CONFLICT DO UPDATE SET checked_at = ?5, checked_epoch = ?6 WHERE scope != '' AND checked_at < ?5 - ${HOUR}`;
  const json = JSON.stringify(rows.map(({ key, result }) => [key, toHex(result)]));
  const [read] = await withDatabase(database, (db) =>
    db.batch<{ epoch: number }>([
      db.prepare(`SELECT ${EPOCH_SQL} AS epoch`).bind(namespace),
      db.prepare(sql).bind(namespace, json, scope, writer, at, epoch),
    ]),
  );
  return read?.results[0]?.epoch ?? 0;
}

/** Counts the rows of `keys` as used, in every scope but the main one. It is only for rows that are never served as hits. */
export async function renewInScopes(
  { database, namespace }: Namespace,
  keys: readonly string[],
): Promise<void> {
  const sql = `UPDATE cache_entries SET checked_at = ?3
    WHERE namespace = ?1 AND key IN (SELECT value FROM json_each(?2)) AND scope != '' AND checked_at < ?3 - ${HOUR}`;
  await changeRows(database, sql, namespace, JSON.stringify(keys), Date.now());
}

/** Those of `keys` that some scope has, and the main scope does not. */
export async function keysOnlyInScopes(
  { database, namespace }: Namespace,
  keys: readonly string[],
): Promise<string[]> {
  const sql = `SELECT value FROM json_each(?2) AS asked
    WHERE (SELECT min(scope) FROM cache_entries AS entries WHERE namespace = ?1 AND entries.key = asked.value) != ''`;
  const rows = await selectRows<{ value: string }>(database, sql, namespace, JSON.stringify(keys));
  return rows.map(({ value }) => value);
}

/** A row that was replaced meanwhile has had a check of its own. */
export async function renewRows(
  { database, namespace }: Namespace,
  renewals: [EntryRow, Checked][],
): Promise<void> {
  const sql = `UPDATE cache_entries SET checked_at = renewal.value ->> 3, checked_epoch = renewal.value ->> 4 FROM json_each(?2) AS renewal
    WHERE namespace = ?1 AND cache_entries.key = renewal.value ->> 0 AND scope = renewal.value ->> 1 AND written_at = renewal.value ->> 2`;
  const values = renewals.map(([{ key, scope, writtenAt }, { at, epoch }]) => [
    key,
    scope,
    writtenAt,
    at,
    epoch,
  ]);
  await changeRows(database, sql, namespace, JSON.stringify(values));
}

/** The keys of the main scope's Git LFS marks. `after` must start as they do. */
export async function permanentKeys(
  { database, namespace }: Namespace,
  after: string,
  limit: number,
): Promise<string[]> {
  const sql = `SELECT key FROM cache_entries WHERE namespace = ? AND key > ? AND key < 'lfs0' AND scope = '' ORDER BY key LIMIT ?`;
  return (await selectRows<{ key: string }>(database, sql, namespace, after, limit)).map(({ key }) => key);
}

/** The keys of the npm tarballs and wheels that remotes had fetched before `time`. */
export async function pulledPackageKeys(
  { database, namespace }: Namespace,
  after: string,
  time: number,
  limit: number,
): Promise<string[]> {
  const sql = `SELECT key FROM cache_entries WHERE namespace = ? AND key > max(?, 'remote/') AND key < 'remote0'
    AND written_at < ? AND (key GLOB '*.tgz#*' OR key GLOB '*.whl#*') ORDER BY key LIMIT ?`;
  return (await selectRows<{ key: string }>(database, sql, namespace, after, time, limit)).map(
    ({ key }) => key,
  );
}

/** The rows after a key and a scope, as many as D1 sends in about `mostBytes`, and at least one. */
export function rowsAfter(
  { database, namespace }: Namespace,
  [key, scope]: [string, string],
  { limit, mostBytes }: { limit: number; mostBytes: number },
): Promise<EntryRow[]> {
  const sql = `SELECT key, ${RESULT} AS result, ${FACTS} FROM (
      SELECT *, sum(length(result)) OVER (ORDER BY key, scope) - length(result) AS before FROM (
        SELECT * FROM cache_entries WHERE namespace = ? AND (key, scope) > (?, ?) ORDER BY key, scope LIMIT ?))
    WHERE before < ? ORDER BY key, scope`;
  return selectRows<EntryRow>(database, sql, namespace, key, scope, limit, mostBytes);
}

/** Cuts `whole` off after about `size` rows. `next` is where the rest begins, or null. */
export async function windowOf(
  { database, namespace }: Namespace,
  whole: Window,
  size: number,
): Promise<{ window: Window; next: string | null }> {
  const sql = `SELECT key FROM cache_entries WHERE ${IN_WINDOW} ORDER BY key LIMIT 1 OFFSET ?5`;
  const next = (await selectRow<{ key: string }>(database, sql, namespace, ...whole, size - 1))?.key ?? null;
  return { window: [whole[0], whole[1], next ?? whole[2]], next };
}

export function summariesIn(
  { database, namespace }: Namespace,
  window: Window,
  { writer, since }: Match,
): Promise<EntrySummary[]> {
  const sql = `SELECT key, scope, writer, written_at AS writtenAt FROM cache_entries
    WHERE ${IN_WINDOW} AND (?5 IS NULL OR writer = ?5) AND written_at >= ?6 ORDER BY key, scope`;
  return selectRows<EntrySummary>(database, sql, namespace, ...window, writer ?? null, since);
}

/** The first 100 folders right below `parent`, like `turbo/`. Each costs one seek, however many keys it has. */
export async function foldersOf({ database, namespace }: Namespace, parent: string): Promise<string[]> {
  const firstAfter = (bound: string): string =>
    `(SELECT iif(instr(substr(key, length(?2) + 1), '/'), substr(key, 1, length(?2) + instr(substr(key, length(?2) + 1), '/')), key)
      FROM cache_entries WHERE namespace = ?1 AND key > ${bound} AND key < ?2 || ?3 ORDER BY key LIMIT 1)`;
  const sql = `WITH RECURSIVE found (name) AS (
      SELECT ${firstAfter("?2")} UNION ALL SELECT ${firstAfter("name || ?3")} FROM found WHERE name IS NOT NULL LIMIT 100
    ) SELECT name FROM found WHERE name GLOB '*/'`;
  const rows = await selectRows<{ name: string }>(database, sql, namespace, parent, LAST_CHARACTER);
  return rows.map(({ name }) => name);
}

/** At most `limit` of the entries whose keys start with one of `prefixes`. */
export function summariesStarting(
  { database, namespace }: Namespace,
  prefixes: string[],
  limit: number,
): Promise<EntrySummary[]> {
  const sql = `SELECT DISTINCT entry.key, scope, writer, written_at AS writtenAt FROM json_each(?2) AS prefix CROSS JOIN cache_entries AS entry
    WHERE namespace = ?1 AND entry.key >= prefix.value AND entry.key <= prefix.value || ?3 LIMIT ?4`;
  return selectRows<EntrySummary>(database, sql, namespace, JSON.stringify(prefixes), LAST_CHARACTER, limit);
}

/** In every scope. */
export function removingIn(
  db: D1Database,
  namespace: string,
  window: Window,
  { writer, since, permanentToo }: Match & { permanentToo: boolean },
): D1PreparedStatement {
  return db
    .prepare(
      `DELETE FROM cache_entries WHERE ${IN_WINDOW} AND (?5 IS NULL OR writer = ?5) AND written_at >= ?6 AND (?7 OR NOT ${IS_PERMANENT})`,
    )
    .bind(namespace, ...window, writer ?? null, since, permanentToo);
}

export function removingOwn(db: D1Database, { namespace, scope }: Scoped, key: string): D1PreparedStatement {
  return db
    .prepare("DELETE FROM cache_entries WHERE namespace = ? AND key = ? AND scope = ?")
    .bind(namespace, key, scope);
}

/** Removes what was last used by `usedBy`, and gives how many those are. */
export async function expireIn(
  { database, namespace }: Namespace,
  window: Window,
  { usedBy, dryRun }: { usedBy: number; dryRun: boolean },
): Promise<number> {
  const old = `FROM cache_entries WHERE ${IN_WINDOW} AND checked_at <= ?5 AND NOT ${IS_PERMANENT}`;
  const values = [namespace, ...window, usedBy];
  if (!dryRun) return changeRows(database, `DELETE ${old}`, ...values);
  return (await selectRow<{ old: number }>(database, `SELECT count(*) AS old ${old}`, ...values))?.old ?? 0;
}

/** The bytes that were last used in each hour, which goes by its last millisecond. Those that never expire have none. */
export function agesIn(
  { database, namespace }: Namespace,
  window: Window,
): Promise<{ hour: number | null; bytes: number }[]> {
  const sql = `SELECT iif(${IS_PERMANENT}, NULL, (checked_at / ${HOUR} + 1) * ${HOUR} - 1) AS hour, total(${ROW_BYTES}) AS bytes
    FROM cache_entries WHERE ${IN_WINDOW} GROUP BY 1`;
  return selectRows(database, sql, namespace, ...window);
}

function upsert(condition: string): string {
  return `INSERT INTO cache_entries (${COLUMNS}) VALUES (?1, ?2, ?3, unhex(?4), ?5, ?6, ?7, ?8, ?9)
    ON CONFLICT DO UPDATE SET (result, writer_kind, writer, written_at, checked_at, checked_epoch) = (unhex(?4), ?5, ?6, ?7, ?8, ?9)
    WHERE ${condition}`;
}

function valuesOf(
  namespace: string,
  scope: string,
  { key, result, writer, writtenAt, checked }: NewRow,
): unknown[] {
  return [
    namespace,
    key,
    scope,
    toHex(result),
    writer.kind,
    writer.name,
    writtenAt,
    checked.at,
    checked.epoch,
  ];
}

function supersedes(writtenAt: string, writerKind: string): string {
  return `(written_at >= ${writtenAt} OR (writer_kind = 'runner' AND ${writerKind} = 'client'))`;
}
