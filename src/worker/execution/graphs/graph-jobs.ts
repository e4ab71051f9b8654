/** The jobs of one graph and how far each has come: in SQLite, mirrored in memory. */
import { type Execution, hasEnded, type StoredNodeView } from "../../../model/actions/execution.ts";
import {
  dependenciesOf,
  dependentsOf,
  type Job,
  type JobView,
  succeeded,
} from "../../../model/actions/graph.ts";
import { formatOutput } from "../../../model/actions/outputs.ts";
import type { Migrations } from "../../platform/migrations.ts";

export const GRAPH_MIGRATIONS: Migrations = [
  [
    "CREATE TABLE jobs (position INTEGER PRIMARY KEY, job TEXT NOT NULL, view TEXT NOT NULL, outputs TEXT NOT NULL, changed INTEGER NOT NULL)",
  ],
];

export interface JobState {
  position: number;
  job: Job;
  view: JobView;
  /** By the job's own names for them. */
  outputs: Record<string, StoredNodeView>;
  /** The cursor at its last change. */
  changed: number;
}

export class GraphJobs {
  readonly #sql: SqlStorage;
  readonly #byId = new Map<string, JobState>();
  readonly #dependents: Map<string, string[]>;
  /** For each job, those of its dependencies that have not succeeded. */
  readonly #awaited = new Map<JobState, Set<string>>();
  readonly #ready = new Set<JobState>();
  readonly #open = new Set<JobState>();
  /** Submitted and not yet ended. */
  readonly inFlight = new Set<JobState>();
  cursor = 1;

  static store(sql: SqlStorage, jobs: readonly Job[]): void {
    for (const [position, job] of jobs.entries()) {
      sql.exec(
        "INSERT INTO jobs VALUES (?, ?, ?, '{}', 1)",
        position,
        JSON.stringify(job),
        JSON.stringify({ state: "pending" }),
      );
    }
  }

  constructor(sql: SqlStorage) {
    this.#sql = sql;
    type Row = { position: number; job: string; view: string; outputs: string; changed: number };
    for (const { position, changed, ...json } of sql.exec<Row>("SELECT * FROM jobs ORDER BY position")) {
      const state: JobState = {
        position,
        changed,
        job: JSON.parse(json.job) as Job,
        view: JSON.parse(json.view) as JobView,
        outputs: JSON.parse(json.outputs) as JobState["outputs"],
      };
      this.#byId.set(state.job.id, state);
      this.cursor = Math.max(this.cursor, changed);
    }
    this.#dependents = dependentsOf(this.all().map(({ job }) => job));
    const done = (id: string): boolean => succeeded(this.#byId.get(id)?.view ?? { state: "pending" });
    for (const state of this.all()) {
      this.#awaited.set(state, new Set(dependenciesOf(state.job).filter((id) => !done(id))));
      this.#file(state);
    }
  }

  all(): JobState[] {
    return [...this.#byId.values()];
  }

  get ended(): boolean {
    return this.#open.size === 0;
  }

  /** The pending jobs whose inputs all exist. */
  ready(most: number): JobState[] {
    return this.#ready.values().take(Math.max(0, most)).toArray();
  }

  output(job: string, name: string): StoredNodeView | undefined {
    return this.#byId.get(job)?.outputs[name];
  }

  recordExecution(state: JobState, { id, outputs: bySpec, output: _, ...execution }: Execution): void {
    const outputs = Object.entries(state.job.outputs).flatMap(([name, output]) => {
      const node = bySpec?.[formatOutput(output)];
      return node ? [[name, node] as const] : [];
    });
    const refs = Object.fromEntries(outputs.map(([name, { ref }]) => [name, ref]));
    this.record(
      state,
      { ...execution, ...(id !== null && { execution: id }), ...(bySpec && { outputs: refs }) },
      Object.fromEntries(outputs),
    );
  }

  /** Notes a job's new state, and readies or skips the jobs that wait for it. An ended job stays as it is. */
  record(first: JobState, view: JobView, outputs: JobState["outputs"] = {}): void {
    if (hasEnded(first.view) || JSON.stringify(view) === JSON.stringify(first.view)) return;
    this.#save(first, view, outputs);
    const ended = hasEnded(view) ? [first] : [];
    for (const state of ended) {
      for (const dependent of (this.#dependents.get(state.job.id) ?? []).flatMap(
        (id) => this.#byId.get(id) ?? [],
      )) {
        if (succeeded(state.view)) {
          this.#awaited.get(dependent)?.delete(state.job.id);
          this.#file(dependent);
        } else if (!hasEnded(dependent.view)) {
          const error = {
            code: "cancelled",
            message: `it needs "${state.job.id}", which did not succeed`,
          } as const;
          this.#save(dependent, { state: "skipped", error }, {});
          ended.push(dependent);
        }
      }
    }
  }

  /** Ends every job that has not ended, all in the same way. */
  endAll(view: JobView): void {
    for (const state of [...this.#open]) this.#save(state, view, {});
  }

  #save(state: JobState, view: JobView, outputs: JobState["outputs"]): void {
    Object.assign(state, { view, outputs, changed: ++this.cursor });
    this.#sql.exec(
      "UPDATE jobs SET view = ?, outputs = ?, changed = ? WHERE position = ?",
      JSON.stringify(view),
      JSON.stringify(outputs),
      state.changed,
      state.position,
    );
    this.#file(state);
  }

  #file(state: JobState): void {
    const pending = state.view.state === "pending";
    const memberships = [
      [this.#open, !hasEnded(state.view)],
      [this.inFlight, !hasEnded(state.view) && !pending],
      [this.#ready, pending && this.#awaited.get(state)?.size === 0],
    ] as const;
    for (const [set, isMember] of memberships) {
      if (isMember) set.add(state);
      else set.delete(state);
    }
  }
}
