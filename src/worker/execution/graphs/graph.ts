import { DurableObject } from "cloudflare:workers";
import { hasEnded } from "../../../model/actions/execution.ts";
import {
  dependenciesOf,
  type GraphSummary,
  type GraphView,
  type Job,
  succeeded,
} from "../../../model/actions/graph.ts";
import type { Target } from "../../../model/artifacts/reference.ts";
import { inParallel } from "../../../model/batches.ts";
import { EdgecasError, failureOf, isEdgecasError, isTransient } from "../../../model/errors.ts";
import type { GraphQuery } from "../../../model/schemas/graph.ts";
import type { Provenance } from "../../../model/schemas/provenance.ts";
import { DAY, MINUTE, SECOND } from "../../../model/units.ts";
import { checkMayCancel } from "../../access/scopes.ts";
import type { Env } from "../../env.ts";
import { log } from "../../platform/log.ts";
import { migrateObject } from "../../platform/migrations.ts";
import { Waiters } from "../../platform/waiters.ts";
import { openUpstream, type UpstreamStore } from "../../upstream/pull.ts";
import { submit } from "../actions/submit.ts";
import { callPool, type ExecutionStore, openExecution, executionId } from "../scheduler/pools.ts";
import { gcRootsOfJob } from "./gc-roots.ts";
import { requestOf } from "./graph-inputs.ts";
import { GRAPH_MIGRATIONS, GraphJobs, type JobState } from "./graph-jobs.ts";
import { unpinGraph } from "./graph-pins.ts";

const MOST_IN_FLIGHT = 256;
const SUBMITTED_AT_ONCE = 6;
/** One alarm does this many submissions and waits, to stay well inside the limit on subrequests. */
const STEPS_PER_ALARM = 100;
/** How long storage may keep failing before the jobs that it holds up fail. */
const PATIENCE_MS = 15 * MINUTE;
const KEEP_MS = DAY;

interface GraphRecord {
  id: string;
  namespace: string;
  scope: string;
  fallback?: string | undefined;
  provenance?: Provenance | undefined;
  cancelled: boolean;
  failingSince?: number;
  endedAt?: number;
  /** Set with `endedAt`, so that a list of graphs reads none of their jobs. */
  summary?: Pick<GraphSummary, "state" | "jobs">;
}

/**
 * Runs one job graph, from its alarm, so that it goes on whether or not a client is there. A job's
 * ticket follows from its position, so a submission that is repeated after a restart adds nothing.
 */
export class Graph extends DurableObject<Env> {
  readonly #followers = new Waiters();
  #loaded: GraphJobs | undefined;
  #stored = this.ctx.storage.kv.get<GraphRecord>("record");

  /** Starts a graph that has been checked, and answers as `status` does. */
  async start(
    origin: Pick<GraphRecord, "id" | "namespace" | "scope" | "fallback" | "provenance">,
    jobs: Job[],
    query: GraphQuery,
  ): Promise<GraphView> {
    if (!this.#stored) {
      migrateObject("a graph", this.ctx.storage, GRAPH_MIGRATIONS);
      GraphJobs.store(this.ctx.storage.sql, jobs);
      this.#save({ ...origin, cancelled: false });
      await this.ctx.storage.setAlarm(Date.now());
    }
    return this.status(query);
  }

  async status({ wait, until, after }: GraphQuery): Promise<GraphView> {
    const deadline = Date.now() + wait * SECOND;
    const jobs = this.#jobs();
    const due = (): boolean =>
      jobs.ended ||
      (until === "miss" && jobs.inFlight.size > 0) ||
      (until === "change" && jobs.cursor > after);
    while (!due() && Date.now() < deadline) await this.#followers.wait(["change"], deadline - Date.now());
    return this.#view(after);
  }

  async cancel(callersScope: string): Promise<GraphView> {
    checkMayCancel(callersScope, this.#record().scope);
    const jobs = this.#jobs();
    if (!jobs.ended) {
      const record = this.#save({ ...this.#record(), cancelled: true });
      const submitted = [...jobs.inFlight];
      jobs.endAll({ state: "cancelled" });
      this.#followers.wake("change");
      await inParallel(submitted, SUBMITTED_AT_ONCE, (state) => this.#withdraw(record, state));
    }
    return this.#view(0);
  }

  /** What its jobs read and have made, while any of them has yet to end. */
  gcRoots(): Target[] | "ended" | "unknown" {
    if (!this.#stored) return "unknown";
    if (this.#stored.endedAt !== undefined || this.#jobs().ended) return "ended";
    return this.#jobs().all().flatMap(gcRootsOfJob);
  }

  summary(): Omit<GraphSummary, "startedAt"> | undefined {
    if (!this.#stored) return undefined;
    const { id, provenance, summary = this.#summarise() } = this.#stored;
    return { id, provenance, ...summary };
  }

  edges(): [job: string, needs: string[]][] {
    return this.#jobs()
      .all()
      .map(({ job }) => [job.id, dependenciesOf(job)]);
  }

  override async alarm(): Promise<void> {
    const { id, endedAt, namespace, scope, fallback, provenance } = this.#record();
    if (endedAt !== undefined) {
      this.#loaded = this.#stored = undefined;
      return this.ctx.storage.deleteAll();
    }
    const jobs = this.#jobs();
    const store = {
      ...openUpstream(this.env, namespace),
      ...openExecution(this.env, namespace, scope),
      fallback,
      provenance,
    };
    let delay = 0;
    try {
      await this.#drive(store, jobs);
    } catch (error) {
      delay = this.#noteFault(jobs, error);
    }
    this.#followers.wake("change");
    if (jobs.ended) this.#save({ ...this.#record(), endedAt: Date.now(), summary: this.#summarise() });
    await this.ctx.storage.setAlarm(Date.now() + (jobs.ended ? KEEP_MS : delay));
    // The next collection makes up for a failure.
    if (jobs.ended)
      await unpinGraph(store, id).catch((error: unknown) =>
        log("warn", "a graph stays pinned", { graph: id, error }),
      );
  }

  async #drive(store: ExecutionStore & UpstreamStore, jobs: GraphJobs): Promise<void> {
    const started = Date.now();
    for (let steps = 0; !jobs.ended && steps < STEPS_PER_ALARM && Date.now() - started < MINUTE; steps++) {
      const ready = jobs.ready(Math.min(4 * SUBMITTED_AT_ONCE, MOST_IN_FLIGHT - jobs.inFlight.size));
      await inParallel(ready, SUBMITTED_AT_ONCE, (state) => this.#submit(store, jobs, state));
      steps += ready.length;
      this.#followers.wake("change");
      await this.#collect(store, jobs, jobs.inFlight.size >= MOST_IN_FLIGHT || jobs.ready(1).length === 0);
      this.#followers.wake("change");
      const { failingSince, ...healthy } = this.#record();
      if (failingSince !== undefined) this.#save(healthy);
    }
  }

  async #submit(store: ExecutionStore & UpstreamStore, jobs: GraphJobs, state: JobState): Promise<void> {
    try {
      const execution = await submit(store, await requestOf(store, state.job, jobs), this.#ticketOf(state));
      if (this.#record().cancelled && !hasEnded(execution)) await this.#withdraw(this.#record(), state);
      else jobs.recordExecution(state, execution);
    } catch (error) {
      if (isTransient(error)) throw error;
      jobs.record(state, { state: "failed", error: failureOf(error) });
    }
  }

  /** Asks each pool about the jobs that it has. With several pools, none may hold up the others for long. */
  async #collect(store: ExecutionStore, jobs: GraphJobs, wait: boolean): Promise<void> {
    const byPool = Map.groupBy(jobs.inFlight, ({ job }) => job.pool);
    const waitMs = !wait ? 0 : byPool.size === 1 ? 2 * SECOND : SECOND / 4;
    await inParallel(byPool, SUBMITTED_AT_ONCE, async ([pool, states]) => {
      const tickets = states.map((state) => this.#ticketOf(state));
      const executions = await callPool(store, pool, async (scheduler) =>
        scheduler.awaitAny(store.namespace, tickets, waitMs),
      );
      for (const [index, execution] of executions.entries())
        jobs.recordExecution(states[index] as JobState, execution);
    });
  }

  async #withdraw({ namespace }: GraphRecord, state: JobState): Promise<void> {
    await callPool({ schedulers: this.env.SCHEDULERS }, state.job.pool, async (scheduler) =>
      scheduler.cancel(namespace, this.#ticketOf(state)),
    );
  }

  /** Gives the time to wait before trying again. A full queue is no fault, however long it lasts. */
  #noteFault(jobs: GraphJobs, error: unknown): number {
    if (isEdgecasError(error, "queue_full")) return 2 * SECOND;
    log("warn", "a graph is held up", { graph: this.#record().id, error });
    const record = this.#record();
    const failingFor = Date.now() - (record.failingSince ?? Date.now());
    if (record.failingSince === undefined) this.#save({ ...record, failingSince: Date.now() });
    if (failingFor >= PATIENCE_MS) jobs.endAll({ state: "failed", error: failureOf(error) });
    return Math.min(30 * SECOND, SECOND / 4 + failingFor / 2);
  }

  #state(): GraphView["state"] {
    const jobs = this.#jobs();
    if (!jobs.ended) return "running";
    if (this.#record().cancelled) return "cancelled";
    return jobs.all().every(({ view }) => succeeded(view)) ? "succeeded" : "failed";
  }

  #summarise(): Pick<GraphSummary, "state" | "jobs"> {
    return { state: this.#state(), jobs: this.#jobs().all().length };
  }

  #view(after: number): GraphView {
    const jobs = this.#jobs();
    const news = jobs.all().filter(({ changed }) => changed > after);
    return {
      id: this.#record().id,
      provenance: this.#record().provenance,
      state: this.#state(),
      cursor: jobs.cursor,
      jobs: Object.fromEntries(news.map(({ job, view }) => [job.id, view])),
    };
  }

  #ticketOf({ job, position }: JobState): string {
    return executionId(job.pool, `${this.#record().id}-${position}`);
  }

  #jobs(): GraphJobs {
    if (!this.#loaded) {
      this.#record();
      migrateObject("a graph", this.ctx.storage, GRAPH_MIGRATIONS);
      this.#loaded = new GraphJobs(this.ctx.storage.sql);
    }
    return this.#loaded;
  }

  #record(): GraphRecord {
    if (this.#stored) return this.#stored;
    throw new EdgecasError("not_found", "there is no such graph; a graph is kept for a day after its end");
  }

  #save(record: GraphRecord): GraphRecord {
    this.ctx.storage.kv.put("record", record);
    return (this.#stored = record);
  }
}
