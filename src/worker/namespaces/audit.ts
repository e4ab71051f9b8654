/** Who changed or removed what, and when. Nothing edits or removes a record. */
import type { AuditRecord } from "../../model/access/roles.ts";
import { EdgecasError } from "../../model/errors.ts";
import { limits } from "../../model/limits.ts";
import type { AuditQuery } from "../../model/schemas/access.ts";
import { DAY } from "../../model/units.ts";
import { selectRow, withDatabase } from "../platform/database.ts";
import { refusalOf, type Sharer } from "./database-room.ts";
import type { Namespace } from "./registry.ts";

/** Only removals can come between a namespace's rationed changes, so these few records hold the latest. */
const RECORDS_LOOKED_AT = 20 * limits.rationedChanges;

export interface Deed {
  actor: string;
  action: string;
  subject: string;
  detail?: object;
}

type Change = (db: D1Database) => D1PreparedStatement | D1PreparedStatement[];

/**
 * Runs `change` and records it in one transaction, unless it changed no row. Without a `change`, for
 * what lies outside D1, call this first. Gives the number of changed rows.
 */
export async function audited(
  { database, namespace }: Namespace,
  { actor, action, subject, detail = {} }: Deed,
  change?: Change,
): Promise<number> {
  const [first] = await withDatabase(
    database,
    (db) =>
      db.batch([
        ...(change ? [change(db)].flat() : []),
        db
          .prepare(
            "INSERT INTO audit_log (namespace, at, actor, action, subject, detail) SELECT ?, ?, ?, ?, ?, ? WHERE ? OR changes() > 0",
          )
          .bind(namespace, Date.now(), actor, action, subject, JSON.stringify(detail), !change),
      ]),
    { once: true },
  );
  return first?.meta.changes ?? 0;
}

/**
 * Call before a change that an admin could repeat without end. Where there is no room for tags, each `action` is
 * rationed, so that the namespace can still be run. What takes a right or a row away needs no ration.
 */
export async function checkRation(where: Sharer, action: string): Promise<void> {
  const refusal = await refusalOf(where, "names");
  if (!refusal) return;
  const made = await selectRow<{ today: number }>(
    where.database,
    `SELECT total(1 + length(CAST(detail AS BLOB)) / 1000) AS today
     FROM (SELECT at, action, detail FROM audit_log WHERE namespace = ? ORDER BY id DESC LIMIT ?) WHERE action = ? AND at > ?`,
    ...[where.namespace, RECORDS_LOOKED_AT, action, Date.now() - DAY],
  );
  if ((made?.today ?? 0) < limits.rationedChanges) return;
  throw new EdgecasError(
    "quota_exceeded",
    `${refusal.message}. Until then it takes ${limits.rationedChanges} changes of the kind "${action}" a day`,
  );
}

/** `audited`, after `checkRation`. */
export async function rationed(where: Sharer, deed: Deed, change?: Change): Promise<number> {
  await checkRation(where, deed.action);
  return audited(where, deed, change);
}

/** The latest first. */
export async function readAudit(
  { database, namespace }: Namespace,
  {
    actor,
    action,
    since = 0,
    until = Number.MAX_SAFE_INTEGER,
    before = Number.MAX_SAFE_INTEGER,
    limit,
  }: AuditQuery & { limit: number },
): Promise<{ records: AuditRecord[]; next: number | null }> {
  const { results } = await withDatabase(database, (db) =>
    db
      .prepare(
        `SELECT id, at, actor, action, subject, detail FROM audit_log
         WHERE namespace = ?1 AND id < ?2 AND at >= ?3 AND at < ?4
           AND (?5 IS NULL OR actor = ?5) AND (?6 IS NULL OR instr(action || '.', ?6 || '.') = 1)
         ORDER BY id DESC LIMIT ?7`,
      )
      .bind(namespace, before, since, until, actor ?? null, action ?? null, limit + 1)
      .all<Omit<AuditRecord, "detail"> & { detail: string }>(),
  );
  const records = results
    .slice(0, limit)
    .map((row) => ({ ...row, detail: JSON.parse(row.detail) as AuditRecord["detail"] }));
  return { records, next: results.length > limit ? (records.at(-1)?.id ?? null) : null };
}

export async function countAudit({ database, namespace }: Namespace): Promise<number> {
  const sql = "SELECT count(*) AS records FROM audit_log WHERE namespace = ?";
  return (await selectRow<{ records: number }>(database, sql, namespace))?.records ?? 0;
}
