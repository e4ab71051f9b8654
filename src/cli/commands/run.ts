import type { Command } from "commander";
import type { Selection } from "../../client/ignore.ts";
import type { PathChange } from "../../model/explain.ts";
import { EdgecasError } from "../../model/errors.ts";
import type { Execution } from "../../model/execution.ts";
import { limits } from "../../model/limits.ts";
import type { ExecutionRequest } from "../../model/schemas/action.ts";
import { SECOND } from "../../model/units.ts";
import { assignments, integer, positive, repeated, seconds, size } from "../arguments.ts";
import { EXIT_RUN_FAILED, type Context, wantsJson, withClient } from "../context.ts";
import { describeEnd } from "../describe.ts";
import { note, passOn, print, printJson } from "../output.ts";
import { dryRun, selecting } from "../selection.ts";
import { changeLine } from "./diff.ts";

interface Options extends Selection {
  dryRun?: boolean;
  input?: string;
  rootfs?: string;
  env?: [string, string][];
  output?: string;
  timeout?: number;
  cpuTime?: number;
  memory?: number;
  processes?: number;
  disk?: number;
  maxOutput?: number;
  maxLog?: number;
  pool?: string;
  os?: string;
  arch?: string;
  cores?: number;
  label?: string[];
  priority?: number;
  net?: boolean;
  salt?: string;
  cache: boolean;
  check?: boolean;
}

const ANY_TIME = { min: 0.001, bare: true, fractions: true };

export function register(program: Command): void {
  const run = program
    .command("run")
    .summary("run a command in the sandbox, or take its result from the cache")
    .description(
      "Runs a command with no network, its input read-only at /input (the working directory) and an empty /output and /tmp. " +
        "Streams its logs to standard error, prints the /output tree and exits with its code, or with 125 if it could not be run.",
    )
    .usage("[options] -- <command...>")
    .argument("[command...]", "may be left out if the root file system has an entry point")
    .passThroughOptions()
    .option("-i, --input <path-or-ref>", "what /input holds")
    .option(
      "--rootfs <path-or-ref>",
      "a tree or a tar archive to use as /; by default the runner's system folders",
    )
    .option("-e, --env <NAME=VALUE>", "set a variable; may be repeated", assignments)
    .option("-o, --output <dir>", "write /output to this folder");
  selecting(run)
    .option("--dry-run", "only list the files of --input")
    .optionsGroup("Limits:")
    .option(
      "--timeout <duration>",
      "wall time, like 90s or 5m; an hour by default",
      seconds({ ...ANY_TIME, max: limits.timeoutSeconds }),
    )
    .option("--cpu-time <duration>", "CPU time", seconds({ ...ANY_TIME, max: limits.retentionSeconds }))
    .option("--memory <size>", "memory, like 512M", size)
    .option("--processes <count>", "processes and threads at once", integer(1, 1_000_000))
    .option("--disk <size>", "all that it writes", size)
    .option("--max-output <size>", "the size of /output", size)
    .option("--max-log <size>", "standard output and error together", size)
    .optionsGroup("Where it runs:")
    .option("--pool <name>", 'the pool; "default" by default')
    .option("--os <name>", "need this operating system")
    .option("--arch <name>", "need this architecture, like amd64 or arm64")
    .option("--cores <count>", "need this many cores", positive)
    .option("--label <label>", "need a runner with this label; may be repeated", repeated)
    .option("--priority <number>", "from -100 to 100; higher goes first", integer(-100, 100))
    .option("--net", "allow the network, if the runner does; the result is not cached")
    .optionsGroup("Caching:")
    .option("--salt <text>", "make a cache key of its own")
    .option("--no-cache", "always run, and do not keep the result")
    .option("--check", "run twice, name the outputs that differ, and exit with 1 if any does")
    .optionsGroup("Options:")
    .addHelpText("after", "\nExample:\n  edgecas run --input ./src -o build -- cc main.c -o /output/main")
    .action((argv: string[], options: Options, command: Command) => {
      if (options.dryRun)
        return dryRun(command, options.input ?? command.error("error: --dry-run needs --input"), options);
      if (argv.length === 0 && options.rootfs === undefined)
        command.error('error: give a command after "--"');
      return withClient((context) =>
        runAndReport(context, requestOf(argv, options), options, wantsJson(command)),
      );
    });
}

function requestOf(command: string[], options: Options): ExecutionRequest {
  const {
    input,
    rootfs,
    timeout,
    cpuTime,
    memory,
    processes,
    disk,
    os,
    arch,
    cores,
    pool,
    priority,
    net,
    salt,
  } = options;
  return {
    command,
    env: options.env?.map((pair) => pair.join("=")),
    input,
    rootfs,
    limits: { timeout, cpuTime, memory, processes, disk, output: options.maxOutput, log: options.maxLog },
    requirements: { os, arch, cores, labels: options.label },
    pool,
    priority,
    net,
    salt,
    cache: options.cache && !options.check,
  };
}

async function runAndReport(
  context: Context,
  request: ExecutionRequest,
  options: Options,
  json: boolean,
): Promise<void> {
  const execution = await follow(context, request, options, true);
  const ran = execution.state === "finished";
  const differences =
    options.check && ran ? await checkAgain(context, request, options, execution) : undefined;
  if (ran && execution.output && options.output !== undefined)
    await context.client.get(execution.output, options.output, context.call);

  if (json)
    printJson({
      exitCode: null,
      output: null,
      ...execution,
      ...(differences && { reproducible: differences.length === 0, differences }),
    });
  else if (execution.output) print(execution.output);
  const exitCode = ran ? (execution.exitCode ?? 0) : EXIT_RUN_FAILED;
  process.exitCode = exitCode === 0 && differences?.length ? 1 : exitCode;
}

async function follow(
  { client, call }: Context,
  request: ExecutionRequest,
  { exclude, gitignore, output }: Options,
  showLogs: boolean,
): Promise<Execution> {
  let [attempts, reason, midLine] = [1, "", false];
  let timer: NodeJS.Timeout | undefined;
  const say = (message: string, style?: "dim" | "red"): void => {
    note(`${midLine ? "\n" : ""}${message}`, style);
    midLine = false;
  };
  const onLog = (_: unknown, bytes: Uint8Array): void => {
    passOn(bytes);
    midLine = bytes.at(-1) !== 0x0a;
  };
  const onState = (execution: Execution): void => {
    clearTimeout(timer);
    const { waiting } = execution;
    // A short wait is not worth a line.
    if (waiting !== undefined && waiting !== reason)
      timer = setTimeout(() => say(`waiting: ${(reason = waiting)}`, "dim"), SECOND);
    if (execution.attempts > attempts)
      say(`attempt ${(attempts = execution.attempts)}: the last one was lost with its runner`, "dim");
  };
  const execution = await client
    .run(request, { ...call, exclude, gitignore, outputFolder: output, onState, ...(showLogs && { onLog }) })
    .finally(() => clearTimeout(timer));
  if (execution.state === "finished") say(describeEnd(execution), execution.exitCode === 0 ? "dim" : "red");
  else say(`error: ${describeEnd(execution)}`);
  return execution;
}

async function checkAgain(
  context: Context,
  request: ExecutionRequest,
  options: Options,
  first: Execution,
): Promise<PathChange[]> {
  const second = await follow(context, request, options, false);
  if (second.state !== "finished")
    throw new EdgecasError(second.error?.code ?? "cancelled", "the second run did not finish");
  const differences: PathChange[] =
    first.exitCode === second.exitCode ? [] : [{ change: "changed", path: "(exit code)" }];
  // Standard error is left out: it is where commands put times and progress.
  for (const [name, before, after] of [
    ["/output/", first.output, second.output],
    ["(standard output)", first.stdout, second.stdout],
  ] as const) {
    if (before === after || before === undefined || after === undefined) continue;
    for (const change of await context.client.diff(before, after, context.call))
      differences.push({ ...change, path: name + change.path });
  }
  if (differences.length === 0) note("reproducible: both runs gave the same outputs", "green");
  else
    note(
      ["not reproducible; these differ between two runs:", ...differences.map(changeLine)].join("\n"),
      "red",
    );
  return differences;
}
