/** Tells the service about each build. A build never waits for this, or fails by it. */
import { once } from "node:events";
import { LRUCache } from "lru-cache";
import { hashOf } from "../model/content/hashing.ts";
import type { BuildAction, BuildSummary } from "../model/schemas/builds.ts";
import type { Provenance } from "../model/schemas/provenance.ts";
import { SECOND } from "../model/units.ts";
import type { Backend } from "./backend.ts";
import { BuildRecord } from "./builds/record.ts";

const EVERY_MS = 2 * SECOND;
/** How long the proxy's end waits for a service that takes no report, and for the reading of logs. */
const PATIENCE_MS = 3 * SECOND;
const READING_MS = 20 * SECOND;
const BUILDS_REMEMBERED = 1000;
/** The exit codes of a command that SIGINT or SIGTERM has ended. */
const STOPPED = [130, 143];

export interface Build {
  id: string;
  tool: string;
}

/** The one command that a proxy serves. It is the build of those calls that name none. */
export interface Command extends Build {
  provenance?: Provenance;
}

export class BuildLog {
  /** Of all builds since the start. */
  readonly counts: BuildSummary["counts"] = { hit: 0, miss: 0, stored: 0, executed: 0, failed: 0 };
  readonly #command: Command | undefined;
  readonly #warn: (message: string) => void;
  readonly #startedAt = Date.now();
  readonly #timer = setInterval(() => void this.#sendAll(), EVERY_MS).unref();
  readonly #stop = new AbortController();
  /** By id. Callers with different tokens never share one. */
  readonly #records = new LRUCache<string, BuildRecord[]>({ max: BUILDS_REMEMBERED });
  readonly #reading = new Set<Promise<unknown>>();
  #patience: NodeJS.Timeout | undefined;

  constructor(command: Command | undefined, warn: (message: string) => void) {
    this.#command = command;
    this.#warn = warn;
  }

  /** Fires once the proxy has stopped waiting for the service. */
  get signal(): AbortSignal {
    return this.#stop.signal;
  }

  record(backend: Backend, named: Build | undefined, action: BuildAction): void {
    this.counts[action.outcome]++;
    this.recordOf(backend, named)?.addAction(action);
  }

  /** Adds to one of a build's figures, whose name is like `prefetchedBytes`. */
  count(backend: Backend, named: Build | undefined, figure: string, amount = 1): void {
    this.recordOf(backend, named)?.count(figure, amount);
  }

  recordOf(backend: Backend, named: Build): BuildRecord;
  recordOf(backend: Backend, named: Build | undefined): BuildRecord | undefined;
  recordOf(backend: Backend, named: Build | undefined): BuildRecord | undefined {
    const build = named ?? this.#command;
    if (!build) return undefined;
    const id = /^\w[\w.-]{0,99}$/.test(build.id) ? build.id : hashOf(build.id);
    const records = this.#records.get(id) ?? [];
    const held = records.find((record) => record.backend === backend);
    if (held) return held;
    const record = new BuildRecord(backend, { id, tool: build.tool }, this.#warn);
    if (this.#command) {
      record.describe(this.#command.provenance ?? {});
      record.begin(build === this.#command ? this.#startedAt : Date.now());
    }
    this.#records.set(id, [...records, record]);
    return record;
  }

  /** The proxy's end waits for `reading`, which adds to a record and never fails. */
  waitFor(reading: Promise<unknown>): void {
    this.#reading.add(reading);
    void reading.then(() => this.#reading.delete(reading));
  }

  /**
   * The command has ended, and with it each build that has not said so itself. If there was none, the command is one.
   * Gives those that the service has taken.
   */
  async endCommand(backend: Backend | undefined, exitCode: number): Promise<BuildRecord[]> {
    if (backend && this.#records.size === 0) this.recordOf(backend, undefined);
    await this.close(exitCode);
    return this.#all().filter(({ isStored }) => isStored);
  }

  async close(exitCode?: number): Promise<void> {
    clearInterval(this.#timer);
    if (this.signal.aborted) return;
    // Reports go first: where none gets through, there is no point in waiting for logs.
    if (this.#reading.size > 0) await this.#within(PATIENCE_MS, this.#sendAll());
    await this.#within(READING_MS, Promise.all(this.#reading));
    for (const record of this.#all())
      if (exitCode !== undefined && !record.hasEnded) record.end(exitCode, STOPPED.includes(exitCode));
    // The first may only join a sending that had begun before.
    await this.#within(
      PATIENCE_MS,
      this.#sendAll().then(() => this.#sendAll()),
    );
    this.#stop.abort();
  }

  /** Each report that the service takes starts the time anew. */
  async #within(ms: number, work: Promise<unknown>): Promise<void> {
    if (this.signal.aborted) return;
    this.#patience = setTimeout(() => this.#stop.abort(), ms);
    await Promise.race([work, once(this.signal, "abort")]);
    clearTimeout(this.#patience);
    this.#patience = undefined;
  }

  #sendAll(): Promise<unknown> {
    return Promise.all(
      this.#all().map((record) => record.send(this.signal, () => this.#patience?.refresh())),
    );
  }

  /** The build that was heard of last comes last. */
  #all(): BuildRecord[] {
    return [...this.#records.values()].reverse().flat();
  }
}
