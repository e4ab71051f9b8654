/**
 * Reads the events of one Bazel command into its build's record. No event is stored: the record gets only what is picked
 * out here, and each text passes `Secrets` first.
 */
import { fromBinary } from "@bufbuild/protobuf";
import { timestampMs } from "@bufbuild/protobuf/wkt";
import { recordsProvenance } from "../../client/config/provenance.ts";
import { clip, provenanceIn } from "../../model/builds/provenance.ts";
import { Secrets } from "../../model/builds/secrets.ts";
import { toText } from "../../model/bytes.ts";
import {
  type Aborted,
  Aborted_Reason,
  type BuildEvent,
  BuildEventSchema,
  type EventId,
  type Pairs,
  type Started,
  type ToolLogs,
} from "../../model/generated/build_event_stream/build_event_stream_pb.ts";
import { limits } from "../../model/limits.ts";
import type { Provenance } from "../../model/schemas/provenance.ts";
import type { BuildLog } from "../build-log.ts";
import { ConsoleOutput } from "./console-output.ts";
import { type Failed, failureOf, type Reader } from "./failures.ts";
import { digestOf } from "./files.ts";
import { readProfile } from "./profile.ts";
import type { BuildRecord } from "./record.ts";
import { Targets } from "./targets.ts";

/** Bazel's exit code after Ctrl-C. */
const INTERRUPTED = 8;
/** The options that only lead to the proxy. */
const PLUMBING = /^--(?:remote_cache|remote_executor|bes_\w+|invocation_id)=/;

export class Invocation {
  readonly record: BuildRecord;
  readonly #builds: BuildLog;
  readonly #secrets = new Secrets();
  readonly #console: ConsoleOutput;
  readonly #targets: Targets;
  readonly #reading: Promise<unknown>[] = [];
  /** What the proxy knows of its own command, which is more than the events say. */
  readonly #known: Provenance;
  readonly #words = { command: "", options: [] as string[], patterns: [] as string[] };
  #end: { exitCode: number; message: string } | undefined;
  #failures = 0;
  #lastNumber = 0n;

  constructor(builds: BuildLog, record: BuildRecord) {
    this.record = record;
    this.#builds = builds;
    this.#known = record.provenance;
    this.#console = new ConsoleOutput(record, this.#secrets);
    this.#targets = new Targets(record, (failed) => this.#fail(failed));
  }

  /** An event that Bazel sends again, after a broken connection, is passed over. */
  take(number: bigint, event: Uint8Array): void {
    if (number <= this.#lastNumber) return;
    this.#lastNumber = number;
    this.#apply(fromBinary(BuildEventSchema, event, { readUnknownFields: false }));
  }

  /** The build ends once its logs have been read, so that whoever sees its end sees all. */
  close(): void {
    const end = this.#end;
    this.#targets.close();
    this.#console.close(end?.message ?? "");
    this.record.isWatched = false;
    this.#builds.waitFor(
      Promise.all(this.#reading).then(
        () => end && this.record.end(end.exitCode, end.exitCode === INTERRUPTED),
      ),
    );
  }

  #apply({ id: named, payload }: BuildEvent): void {
    const id = named?.id ?? { case: undefined };
    // What an aspect does to a target is no target.
    const label =
      id.value && "label" in id.value && !("aspect" in id.value && id.value.aspect) ? id.value.label : "";
    switch (payload.case) {
      case "progress":
        this.#console.write(payload.value.stderr);
        return this.#console.write(payload.value.stdout);
      case "started":
        return this.#start(payload.value);
      case "commandLine":
        return this.#learn(payload.value.arguments.map((word) => toText(word)));
      case "options":
        return this.#describeCommand({ options: payload.value.explicit.map((word) => toText(word)) });
      case "workspaceStatus":
      case "metadata":
        return this.record.describe(provenanceOfPairs(payload.value));
      case "fileSet":
        return this.#targets.fileSets.add(id.case === "fileSet" ? id.value.id : "", payload.value);
      case "configured":
        return label === "" ? undefined : this.#targets.configured(label, payload.value.kind);
      case "completed":
        return this.#targets.completed(label, payload.value);
      case "testResult":
        return id.case === "testResult" ? this.#targets.attempted(id.value, payload.value) : undefined;
      case "testSummary":
        return this.#targets.tested(label, payload.value.status);
      case "action": {
        const { success, mnemonic, failure, stderr, stdout } = payload.value;
        if (success) return;
        const message = failure ? toText(failure.message) : "";
        return this.#fail({ label, outcome: "broken", step: mnemonic, message, logs: [stderr, stdout] });
      }
      case "aborted":
        return this.#abort(id.case, label, payload.value);
      case "finished": {
        const { exitCode, failure } = payload.value;
        this.#end = { exitCode: exitCode?.code ?? 0, message: failure ? toText(failure.message) : "" };
        return;
      }
      case "metrics": {
        const runners = (payload.value.actions?.runners ?? []).filter(
          ({ name, count }) => name !== "total" && count > 0,
        );
        const strategies = runners
          .slice(0, limits.buildFigures)
          .map(({ name, count }) => ({ name: clip(name), count }));
        return this.record.addFindings({ strategies });
      }
      case "toolLogs":
        return this.#readProfile(payload.value);
      default:
        if (id.case === "pattern") this.#describeCommand({ patterns: id.value.patterns });
    }
  }

  #start({ version, command, time }: Started): void {
    this.record.tool = `bazel ${version}`;
    this.record.begin(time ? Math.min(Date.now(), Math.max(0, timestampMs(time))) : Date.now());
    this.#targets.runsTests = command === "test" || command === "coverage";
    this.#words.command = command;
  }

  #learn(words: string[]): void {
    const variables: Record<string, string | undefined> = {};
    for (const word of words) {
      const [, name, value] = /^--client_env=([^=]+)=(.*)$/s.exec(word) ?? [];
      if (name !== undefined) variables[name] = value;
    }
    // The options of the rc files come as `--default_override=1:build=--remote_header=...`.
    this.#secrets.learnCommand(
      words.map((word) => word.replace(/^--default_override=\d+:[^=]*=/, "")),
      variables,
    );
    this.#console.open();
    this.record.isLinked = words.some((word) => word.includes("--bes_results_url="));
    if (recordsProvenance(variables) && recordsProvenance(process.env))
      this.record.describe(provenanceIn(variables), this.#known);
  }

  #describeCommand(more: { options?: string[]; patterns?: string[] }): void {
    // A test suite is expanded as a pattern too, later.
    if (more.patterns && this.#words.patterns.length > 0) return;
    const { command, options, patterns } = Object.assign(this.#words, more);
    const words = ["bazel", command, ...options.filter((word) => !PLUMBING.test(word)), ...patterns];
    this.record.describe({ command: this.#secrets.learnCommand(words) });
  }

  /** Bazel tells of each event that it had announced and will not send. Only a few of those are causes. */
  #abort(of: EventId["id"]["case"], label: string, { reason, description }: Aborted): void {
    if (label === "") return;
    const isBroken = reason === Aborted_Reason.LOADING_FAILURE || reason === Aborted_Reason.ANALYSIS_FAILURE;
    if (of === "unconfiguredLabel" || of === "configuredLabel") {
      const step = reason === Aborted_Reason.LOADING_FAILURE ? "loading" : "analysis";
      if (isBroken) this.#fail({ label, outcome: "broken", step, message: toText(description), logs: [] });
    } else if (of === "targetConfigured" || of === "targetCompleted") {
      if (of === "targetConfigured") this.#targets.configured(label, "");
      this.#targets.settle(label, isBroken ? "broken" : "skipped");
    }
  }

  #fail(failed: Failed): void {
    if (this.#failures++ >= limits.buildFailures) return;
    this.#reading.push(
      failureOf(failed, this.#read, this.#secrets).then((failure) => this.record.addFailure(failure)),
    );
  }

  #readProfile({ logs }: ToolLogs): void {
    const file = logs.find(({ name }) => name.startsWith("command.profile"));
    const digest = digestOf(file);
    if (!file || !digest) return;
    this.#reading.push(
      readProfile(this.#read(digest, 0), file.name.endsWith(".gz")).then(
        (found) => {
          for (const step of [...found.slowest, ...found.criticalPath])
            step.name = clip(this.#secrets.hide(step.name));
          this.record.addFindings(found);
        },
        () => undefined,
      ),
    );
  }

  readonly #read: Reader = (digest, offset) =>
    this.record.backend.stream(digest, offset, this.#builds.signal);
}

/** The keys that other services read from `--build_metadata` and `--workspace_status_command`. */
function provenanceOfPairs({ pairs }: Pairs): Provenance {
  const valueOf = (...keys: string[]): string | undefined =>
    pairs
      .filter(({ key }) => keys.includes(key.replace(/^STABLE_/, "")))
      .map(({ value }) => toText(value))[0];
  return {
    user: valueOf("USER"),
    repository: valueOf("REPO_URL", "BUILD_SCM_REMOTE"),
    branch: valueOf("BRANCH_NAME", "GIT_BRANCH", "BUILD_SCM_BRANCH"),
    commit: valueOf("COMMIT_SHA", "GIT_COMMIT", "BUILD_SCM_REVISION"),
    job: valueOf("CI_JOB_URL"),
  };
}
