/** The SQLite file that lets several processes share the disk cache. */
import { mkdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import type { DatabaseSync, StatementSync } from "node:sqlite";
import { messageOf } from "../../model/errors.ts";
import type { CacheSettings } from "../config/settings.ts";

const SCHEMA = `
  CREATE TABLE IF NOT EXISTS entries (hash TEXT PRIMARY KEY, cost INTEGER NOT NULL, used INTEGER NOT NULL) WITHOUT ROWID;
  CREATE INDEX IF NOT EXISTS entries_by_use ON entries (used);
  CREATE TABLE IF NOT EXISTS contents (hash TEXT PRIMARY KEY, bytes BLOB NOT NULL);
  CREATE TABLE IF NOT EXISTS stats (path TEXT PRIMARY KEY, fingerprint TEXT NOT NULL, hash TEXT NOT NULL);
  CREATE TABLE IF NOT EXISTS totals (id INTEGER PRIMARY KEY, entries INTEGER NOT NULL, bytes INTEGER NOT NULL);
  INSERT OR IGNORE INTO totals VALUES (1, 0, 0);
  CREATE TRIGGER IF NOT EXISTS added AFTER INSERT ON entries BEGIN
    UPDATE totals SET entries = entries + 1, bytes = bytes + new.cost;
  END;
  CREATE TRIGGER IF NOT EXISTS removed AFTER DELETE ON entries BEGIN
    UPDATE totals SET entries = entries - 1, bytes = bytes - old.cost;
    DELETE FROM contents WHERE hash = old.hash;
  END;
  PRAGMA user_version = 1;`;

const SQLITE_BUSY = 5;
const SQLITE_CORRUPT = 11;
const SQLITE_NOTADB = 26;

/**
 * The cache only saves time, so trouble with it never fails a transfer: after the first error the
 * database warns once and gives every caller its fallback. A damaged one is deleted for the next run.
 */
export class CacheDatabase {
  /** Named by format, so that releases with different formats can share a parent. */
  readonly folder: string;
  readonly #settings: CacheSettings;
  readonly #statements = new Map<string, StatementSync>();
  #db: DatabaseSync | undefined;
  #off: boolean;

  constructor(settings: CacheSettings) {
    this.#settings = settings;
    this.folder = join(settings.dir, "store1");
    this.#off = settings.maxBytes === 0;
  }

  /** For use inside `attempt` and `transaction`. */
  sql(text: string): StatementSync {
    const statement = this.#statements.get(text) ?? this.#open().prepare(text);
    this.#statements.set(text, statement);
    return statement;
  }

  attempt<T>(fallback: T, work: () => T): T {
    if (this.#off) return fallback;
    try {
      return work();
    } catch (error) {
      this.close();
      this.#off = true;
      this.#settings.onWarning(
        `going on without the disk cache in ${this.#settings.dir}: ${messageOf(error)}`,
      );
      if ([SQLITE_CORRUPT, SQLITE_NOTADB].includes(sqliteCode(error)))
        rmSync(this.folder, { recursive: true, force: true });
      return fallback;
    }
  }

  /** Runs `work` while no other process changes the cache. An error closes the database, which rolls back. */
  transaction(work: () => void): void {
    this.attempt(undefined, () => {
      this.#open().exec("BEGIN IMMEDIATE");
      work();
      this.#open().exec("COMMIT");
    });
  }

  close(): void {
    this.#statements.clear();
    this.#db?.close();
    this.#db = undefined;
  }

  #open(): DatabaseSync {
    if (this.#db) return this.#db;
    const sqlite = process.getBuiltinModule("node:sqlite") as typeof import("node:sqlite") | undefined;
    if (!sqlite) throw new Error(`Node ${process.versions.node} has no SQLite`);
    mkdirSync(this.#settings.dir, { recursive: true });
    mkdirSync(this.folder, { recursive: true, mode: 0o700 });
    const db = (this.#db = new sqlite.DatabaseSync(join(this.folder, "index.sqlite"), { timeout: 30_000 }));
    // SQLite does not wait for a lock while it changes the journal mode, so processes that start together retry.
    for (let tries = 0; ; tries++) {
      try {
        if (db.prepare("PRAGMA user_version").get()?.user_version === 0) {
          db.exec(`PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL; BEGIN IMMEDIATE; ${SCHEMA} COMMIT;`);
        }
        break;
      } catch (error) {
        if (sqliteCode(error) !== SQLITE_BUSY || tries === 200) throw error;
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
      }
    }
    // Whatever a power cut damages is caught by its digest, so nothing waits for the disk.
    db.exec("PRAGMA synchronous = OFF; PRAGMA journal_size_limit = 8388608");
    // In KiB. Hashes scatter a batch over every index, which the default of 2 MB would read again and again.
    db.exec("PRAGMA cache_size = -16384");
    return db;
  }
}

function sqliteCode(error: unknown): number {
  return ((error as { errcode?: number }).errcode ?? 0) & 0xff;
}
