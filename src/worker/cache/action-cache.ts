/**
 * The action cache: keys to results, in D1.
 *
 * An entry remembers when all its blobs were last found and renewed. For an hour after that a hit
 * is one D1 read; later, or once the namespace's epoch has moved, the blobs are checked again.
 */
import { toBinary } from "@bufbuild/protobuf";
import { sameBytes, toBase64 } from "../../model/bytes.ts";
import { EdgecasError } from "../../model/errors.ts";
import { checkLimit, limits } from "../../model/limits.ts";
import { type ActionResult, ActionResultSchema, decodeMessage } from "../../model/reapi.ts";
import { checkDatabaseRoom } from "../namespaces/database-room.ts";
import { type Checked, noteEpoch, stillHolds } from "../namespaces/epochs.ts";
import { bestEffort } from "../platform/background.ts";
import { toRow } from "../platform/long-values.ts";
import type { Store } from "../store/store.ts";
import { type EntryRow, findRows, renewRows, type Writer, writeRow } from "./entry-rows.ts";
import { checkResult, checkResults } from "./result-check.ts";
import { loadResults, sizeOfResult, storeResult } from "./stored-results.ts";

export interface CacheEntry {
  result: ActionResult;
  /** The result as it was stored. */
  bytes: Uint8Array;
  writer: Writer;
  writtenAt: number;
  scope: string;
  /** Whether this look-up has checked and renewed it, which happens about once an hour. */
  renewed: boolean;
}

/** The entry under `key`, unless something that it refers to is gone. A storage fault is thrown, not a miss. */
export async function getEntry(store: Store, key: string): Promise<CacheEntry | undefined> {
  return (await getEntries(store, [key])).entries.get(key) as CacheEntry | undefined;
}

/**
 * As `getEntry`, with one D1 read for all keys. An entry of more than `mostBytes` is only said to be "large".
 *
 * With `replica`, a read replica may answer, as of a moment ago. That suits an action's results, any of which
 * is right, and whose blobs are promised for hours. It does not suit a key whose value moves.
 */
export async function getEntries(
  store: Store,
  keys: readonly string[],
  { mostBytes, replica = false }: { mostBytes?: number | undefined; replica?: boolean } = {},
): Promise<{ entries: Map<string, CacheEntry | "large">; mayLag: boolean }> {
  const { rows, epoch, mayLag } = await findRows(store, keys, { mostBytes, replica });
  // A miss tells the epoch too, which the submission that follows it needs.
  if (epoch !== undefined) noteEpoch(store, epoch);
  const fits = (row: (typeof rows)[number]): row is EntryRow =>
    row.result !== null && sizeOfResult(row.result) <= (mostBytes ?? Infinity);
  const complete = await completeEntries(store, rows.filter(fits), epoch ?? 0);
  const entries = new Map<string, CacheEntry | "large">();
  for (const row of rows) {
    const entry = fits(row) ? complete.get(row) : "large";
    if (entry && !entries.has(row.key)) entries.set(row.key, entry);
  }
  return { entries, mayLag };
}

/**
 * Stores a result whose blobs are all present, and says whether the key was free. A client may not
 * replace a runner's result; with `ifAbsent` nobody replaces anything. Either way the same value
 * again is fine, and an entry that has lost its blobs counts as absent. `checked` is for a caller
 * that has just stored or checked the blobs itself.
 */
export async function putEntry(
  store: Store,
  key: string,
  result: ActionResult,
  {
    writer,
    ifAbsent = false,
    checked,
  }: { writer: Writer; ifAbsent?: boolean; checked?: Checked | undefined },
): Promise<"created" | "replaced" | "unchanged"> {
  const bytes = toBinary(ActionResultSchema, result);
  checkResultSize(bytes);
  await checkDatabaseRoom(store, "entries");
  const [stored, check] = await Promise.all([
    storeResult(store, bytes),
    checked ?? checkResult(store, result),
  ]);

  // A protected row that was found incomplete is let through by its value.
  let overriding: string | null = null;
  for (let attempt = 0; attempt < 5; attempt++) {
    const row = { key, result: stored, writer, writtenAt: Date.now(), checked: check };
    const { before, written, epoch } = await writeRow(store, row, { ifAbsent, overriding });
    noteEpoch(store, epoch);
    if (!before) return "created";
    if (written) return "replaced";
    const held = (await completeEntries(store, [before], epoch)).get(before);
    if (held && sameBytes(held.bytes, bytes)) return "unchanged";
    if (held) {
      const remedy = ifAbsent
        ? "If-None-Match: * forbids replacing it"
        : "a client may not replace a runner's result";
      throw new EdgecasError(
        "conflict",
        `the key holds another result, written by the ${held.writer.kind} "${held.writer.name}"; ${remedy}`,
      );
    }
    overriding = before.result;
  }
  throw new EdgecasError("unavailable", "other writers keep changing this key; try again");
}

/** A result must also fit a record of a backup. */
export function checkResultSize(bytes: Uint8Array): void {
  checkLimit(bytes.length, limits.resultBytes, "the size of the result", "put large outputs in blobs");
  if (bytes.length > limits.plainRowBytes) toRow(toBase64(bytes), "the result");
}

/** The entries of those rows whose blobs are all there. The ones that are due are checked together, and renewed together. */
async function completeEntries(
  store: Store,
  rows: readonly EntryRow[],
  epoch: number,
): Promise<Map<EntryRow, CacheEntry>> {
  const results = await loadResults(
    store,
    rows.map(({ result }) => result),
  );
  const entries = new Map<EntryRow, CacheEntry>();
  for (const row of rows) {
    const bytes = results.get(row.result);
    if (bytes) entries.set(row, entryOf(row, bytes));
  }
  const due = [...entries].filter(
    ([row]) => !stillHolds({ at: row.checkedAt, epoch: row.checkedEpoch }, epoch),
  );
  const checks = await checkResults(
    store,
    due.map(([, { result }]) => result),
    epoch,
  );
  const renewals: [EntryRow, Checked][] = [];
  for (const [row, entry] of due) {
    const checked = checks.get(entry.result);
    entry.renewed = true;
    if (checked) renewals.push([row, checked]);
    else entries.delete(row);
  }
  if (renewals.length > 0) await bestEffort("renewing cache entries", renewRows(store, renewals));
  return entries;
}

function entryOf(row: EntryRow, bytes: Uint8Array): CacheEntry {
  return {
    result: decodeMessage(ActionResultSchema, bytes, "storage_fault"),
    bytes,
    writer: { kind: row.writerKind, name: row.writer },
    writtenAt: row.writtenAt,
    scope: row.scope,
    renewed: false,
  };
}
