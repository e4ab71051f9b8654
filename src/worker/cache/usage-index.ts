/**
 * Finds one namespace's usage lists by their content. A row has the digest of a list's blob and the fingerprints of
 * some of its keys. A search takes the list that shares most of those with the keys that a build has asked for so far.
 */
import { DurableObject } from "cloudflare:workers";
import type { Hash } from "../../model/content/digest.ts";
import { limits } from "../../model/limits.ts";
import type { ListQuery } from "../../model/schemas/usage-lists.ts";
import { DAY } from "../../model/units.ts";
import type { Env } from "../env.ts";
import { migrateObject, type Migrations } from "../platform/migrations.ts";

const MIGRATIONS: Migrations = [
  [
    `CREATE TABLE lists (
       id INTEGER PRIMARY KEY,
       scope TEXT NOT NULL,
       reader TEXT NOT NULL,
       command TEXT NOT NULL,
       hash TEXT NOT NULL,
       sample BLOB NOT NULL
     )`,
  ],
];

/** A build's first keys find its list at once. The others find it for a build that starts differently. */
const SAMPLE = { first: 64, spread: 192 };
/** A new list replaces one of the same author and command if it has this share of that one's sample. */
const SUPERSEDED = 0.9;
const SAME_AUTHOR = "scope = ?1 AND reader = ?2";
const VISIBLE = `(${SAME_AUTHOR}) OR (reader = '' AND scope IN ('', ?1, ?3))`;
/** The main scope's writers, other scopes' writers and readers each have room of their own. */
const SAME_CLASS = "(reader != '') = (?2 != '') AND (reader != '' OR (scope = '') = (?1 = ''))";

/** Whose a list is. The writers of one scope share theirs, and have the empty `reader`. */
export interface Author {
  scope: string;
  fallback?: string | undefined;
  reader: string;
}

export interface IndexedList {
  hash: Hash;
  command: string;
  /** Of all its keys, in order. */
  fingerprints: Int32Array;
}

interface Row {
  id: number;
  hash: Hash;
  command: string;
  sample: Int32Array;
}

export class UsageIndex extends DurableObject<Env> {
  readonly #sql = this.ctx.storage.sql;

  constructor(ctx: DurableObjectState, env: Env) {
    super(ctx, env);
    migrateObject("the index of usage lists", ctx.storage, MIGRATIONS);
  }

  /**
   * A caller finds its own lists, and those of the writers of the scopes that it reads. The command alone decides
   * only when there are no keys yet. Of two lists that fit equally, the newer wins.
   */
  find({ scope, reader, fallback = "" }: Author, { command, keys }: ListQuery): Hash | null {
    const asked = new Set(keys.map(fingerprint));
    let best: { hash: Hash | null; score: number } = { hash: null, score: 0 };
    for (const row of this.#rows(VISIBLE, scope, reader, fallback)) {
      const shared = countIn(asked, row.sample);
      const score = shared > 0 || keys.length === 0 ? 2 * shared + Number(row.command === command) : 0;
      if (score > best.score) best = { hash: row.hash, score };
    }
    return best.hash;
  }

  /** A repeat replaces the first copy. */
  add(author: Author, { hash, command, fingerprints }: IndexedList): void {
    const { scope, reader } = author;
    const all = new Set(fingerprints);
    for (const old of this.#rows(SAME_AUTHOR, scope, reader))
      if (old.command === command && countIn(all, old.sample) >= SUPERSEDED * old.sample.length)
        this.#sql.exec("DELETE FROM lists WHERE id = ?", old.id);
    this.#sql.exec(
      "INSERT INTO lists (scope, reader, command, hash, sample) VALUES (?, ?, ?, ?, ?)",
      ...[scope, reader, command, hash, sampleOf(fingerprints).buffer],
    );
    if (scope !== "" || reader !== "") this.#keepNewest(limits.listsPerAuthor, SAME_AUTHOR, author);
    this.#keepNewest(limits.listsPerClass, SAME_CLASS, author);
  }

  /** For a list whose blob has been collected. */
  remove(hash: Hash): void {
    this.#sql.exec("DELETE FROM lists WHERE hash = ?", hash);
  }

  /** Takes `bytes` out of what all readers together may store today, if that much is left of `perDay`. */
  admitReader(bytes: number, perDay: number): boolean {
    const day = Math.floor(Date.now() / DAY);
    const spent = this.ctx.storage.kv.get<{ day: number; bytes: number }>("readers");
    const total = bytes + (spent?.day === day ? spent.bytes : 0);
    if (total > perDay) return false;
    this.ctx.storage.kv.put("readers", { day, bytes: total });
    return true;
  }

  /** Newest first. */
  #rows(among: string, ...values: string[]): Row[] {
    const rows = this.#sql.exec<Omit<Row, "sample"> & { sample: ArrayBuffer }>(
      `SELECT id, hash, command, sample FROM lists WHERE ${among} ORDER BY id DESC`,
      ...values,
    );
    return Array.from(rows, (row) => ({ ...row, sample: new Int32Array(row.sample) }));
  }

  #keepNewest(most: number, among: string, { scope, reader }: Author): void {
    this.#sql.exec(
      `DELETE FROM lists WHERE id IN (SELECT id FROM lists WHERE ${among} ORDER BY id DESC LIMIT -1 OFFSET ?3)`,
      ...[scope, reader, most],
    );
  }
}

/** 32 bits of FNV-1a. A collision only offers a list in vain. */
export function fingerprint(key: string): number {
  let hash = 0x811c9dc5 | 0;
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193);
  return hash;
}

function sampleOf(fingerprints: Int32Array): Int32Array<ArrayBuffer> {
  const step = Math.ceil((fingerprints.length - SAMPLE.first) / SAMPLE.spread);
  return Int32Array.from(new Set(fingerprints.filter((_, at) => at < SAMPLE.first || at % step === 0)));
}

function countIn(set: ReadonlySet<number>, sample: Int32Array): number {
  return sample.reduce((count, print) => count + Number(set.has(print)), 0);
}
