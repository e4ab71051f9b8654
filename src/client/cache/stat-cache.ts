/**
 * Remembers the hashes of local files, so that unchanged ones are not read again.
 *
 * A file counts as unchanged while its inode, size, modification time and change time are. No
 * program can set the change time, but an edit within the same clock tick leaves it as it was. So a
 * hash is remembered only if the file had been at rest for longer than any tick before it was read.
 */
import type { BigIntStats } from "node:fs";
import type { Hash } from "../../model/content/digest.ts";
import type { CacheDatabase } from "./database.ts";

/** FAT's tick is the longest, at two seconds. */
const AT_REST_MS = 2100;
const MOST_ROWS = 1_000_000;
const ROWS_PER_WRITE = 5000;

export interface SeenFile {
  /** Absolute. */
  path: string;
  size: number;
  fingerprint: string;
  atRest: boolean;
}

/** `stats` have only just been taken. */
export function seenFile(path: string, { dev, ino, size, mtimeNs, ctimeNs, ctimeMs }: BigIntStats): SeenFile {
  return {
    path,
    size: Number(size),
    fingerprint: `${dev} ${ino} ${size} ${mtimeNs} ${ctimeNs}`,
    atRest: Date.now() - Number(ctimeMs) >= AT_REST_MS,
  };
}

export class StatCache {
  readonly #db: CacheDatabase;
  #unsaved: [path: string, fingerprint: string, hash: Hash][] = [];

  constructor(db: CacheDatabase) {
    this.#db = db;
  }

  /** The hash of each file, or null. */
  lookUp(files: readonly SeenFile[]): (Hash | null)[] {
    return this.#db.attempt([], () => {
      // One statement and one value, since each of them costs more than the search. SQLite would parse each pair of an array anew.
      const members = files.map(({ path, fingerprint }) => `${JSON.stringify(path)}:"${fingerprint}"`);
      const row = this.#db
        .sql(
          `SELECT json_group_array((SELECT hash FROM stats WHERE stats.path = key AND fingerprint = value)) AS hashes
           FROM json_each(?)`,
        )
        .get(`{${members.join()}}`);
      return JSON.parse(row?.hashes as string) as (Hash | null)[];
    });
  }

  /** The file was read after it was seen. Call `save` at the end. */
  remember({ path, fingerprint, atRest }: SeenFile, hash: Hash): void {
    if (atRest && this.#unsaved.push([path, fingerprint, hash]) >= ROWS_PER_WRITE) this.save();
  }

  forget(path: string): void {
    this.#db.transaction(() => this.#db.sql("DELETE FROM stats WHERE path = ?").run(path));
  }

  save(): void {
    const rows = this.#unsaved.splice(0);
    if (rows.length === 0) return;
    this.#db.transaction(() => {
      for (const row of rows) this.#db.sql("INSERT OR REPLACE INTO stats VALUES (?, ?, ?)").run(...row);
      this.#db.sql("DELETE FROM stats WHERE rowid <= (SELECT max(rowid) FROM stats) - ?").run(MOST_ROWS);
    });
  }
}
