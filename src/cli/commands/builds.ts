import { type Command, Option } from "commander";
import type { BuildsApi } from "../../client/http/builds-api.ts";
import type { Routes } from "../../client/http/routes.ts";
import { EdgecasError } from "../../model/errors.ts";
import type { BuildAction, BuildsQuery, BuildSummary } from "../../model/schemas/builds.ts";
import { count, formatDuration, formatTime } from "../../model/units.ts";
import { withAdmin } from "../admin.ts";
import { wantsJson } from "../context.ts";
import { describeCounts } from "../describe.ts";
import { note, printable, printAll, printJson } from "../output.ts";
import { provenanceFiltersIn, withProvenanceFilters } from "../provenance.ts";

interface Options extends Partial<BuildsQuery> {
  markdown?: boolean;
  actions?: boolean;
  log?: boolean;
  remove?: boolean;
}

interface Context {
  api: Routes;
  builds: BuildsApi;
  json: boolean;
  linkTo: (id: string) => string;
}

export function register(program: Command): void {
  const command = program
    .command("builds")
    .summary("list the builds that went through a proxy, or say how one went")
    .description(
      "Lists the latest builds that went through a proxy, or says what one was and what failed. " +
        "Its actions follow, unless the output is a terminal.",
    )
    .argument("[id]", "a build; for Bazel, its invocation ID")
    .addOption(
      new Option(
        "--markdown",
        "write for a CI job's summary page; with no id, of this job's builds",
      ).conflicts(["actions", "log"]),
    )
    .addOption(
      new Option(
        "--actions",
        'print only the actions, which "edgecas explain" and "edgecas shell" take',
      ).conflicts("log"),
    )
    .option("--log", "print only the console log")
    .addOption(
      new Option("--remove", "remove its record; needs the role admin").conflicts([
        "markdown",
        "actions",
        "log",
      ]),
    );
  withProvenanceFilters(command)
    .addOption(
      new Option("--state <state>").choices(["running", "succeeded", "failed", "cancelled", "unknown"]),
    )
    .option("--after <cursor>", "go on from an earlier page")
    .optionsGroup("Options:")
    .addHelpText(
      "after",
      '\nExamples:\n  edgecas builds --branch main --state failed\n  edgecas builds --markdown >> "$GITHUB_STEP_SUMMARY"',
    )
    .action((id: string | undefined, options: Options) =>
      withAdmin(async ({ api, settings }) => {
        const { BuildsApi, linkToBuilds } = await import("../../client/http/builds-api.ts");
        const linkTo = (build: string): string => linkToBuilds(settings) + build;
        const context = { api, builds: new BuildsApi(api), json: wantsJson(command), linkTo };
        const { markdown, actions, log, remove, state, after } = options;
        const filters = { ...provenanceFiltersIn(options), state, after };
        if (id === undefined && (actions || log || remove))
          throw new EdgecasError("invalid_request", "give the id of a build");
        if (id !== undefined && Object.values(filters).some(Boolean))
          throw new EdgecasError(
            "invalid_request",
            "filters are for the list; leave out the id, or the filters",
          );
        if (markdown && context.json)
          throw new EdgecasError("invalid_request", "give --markdown or --json, not both");
        if (markdown)
          await printMarkdown(context, id === undefined ? await buildsOfJob(context, filters) : [id]);
        else if (id === undefined) await printList(context, filters);
        else if (remove) await context.builds.remove(id);
        else await printBuild(context, id, options);
      }),
    );
}

async function printList({ builds, json }: Context, filters: Partial<BuildsQuery>): Promise<void> {
  const list = await builds.list(filters);
  if (json) return printJson(list);
  printAll(list.builds.map(buildLine));
  if (list.next !== null) note(`there is more; add --after ${list.next}`, "dim");
}

async function printBuild(
  { api, builds, json, linkTo }: Context,
  id: string,
  options: Options,
): Promise<void> {
  const { plainText } = await import("../../model/text/terminal.ts");
  const readLog = async (): Promise<string> => plainText((await builds.log(id)).text);
  if (options.log) {
    const log = await readLog();
    return json ? printJson({ log }) : printAll(log === "" ? [] : [log.trimEnd().replaceAll("\t", "    ")]);
  }
  if (options.actions) {
    const actions = await api.buildActions(id);
    return json ? printJson({ actions }) : printAll(actions.map(actionLine));
  }
  if (json) {
    const [overview, targets, log, actions] = await Promise.all([
      builds.overview(id),
      builds.targets(id),
      readLog(),
      api.buildActions(id),
    ]);
    return printJson({ ...overview, url: linkTo(id), targets, log, actions });
  }
  const [build, { summaryLines }] = await Promise.all([builds.overview(id), import("../build-summary.ts")]);
  // Of a build that only its actions tell of, those are all there is to say.
  const hasSummary = build.provenance !== undefined || build.state !== "unknown";
  if (hasSummary) printAll(summaryLines(build, linkTo(id)));
  if (hasSummary && process.stdout.isTTY)
    return note('"--log" prints its log, and "--actions" its actions', "dim");
  const actions = await api.buildActions(id);
  if (hasSummary && actions.length > 0) printAll(["", `${count(actions.length, "action")}:`]);
  printAll(actions.map(actionLine));
}

async function printMarkdown({ builds, linkTo }: Context, ids: string[]): Promise<void> {
  const { summaryMarkdown } = await import("../build-summary.ts");
  const linked = await Promise.all(ids.map(async (id) => [await builds.overview(id), linkTo(id)] as const));
  printAll(summaryMarkdown(linked));
}

/** In the order in which they ran. */
async function buildsOfJob({ builds }: Context, filters: Partial<BuildsQuery>): Promise<string[]> {
  const { findProvenance } = await import("../../client/config/provenance.ts");
  const { job, commit } = await findProvenance();
  if ((filters.job ?? job) === undefined)
    throw new EdgecasError(
      "invalid_request",
      "this is no CI job that edgecas knows; give the id of a build, or set EDGECAS_BUILD_JOB",
    );
  const list = await builds.list(filters.job === undefined ? { job, commit, ...filters } : filters);
  if (list.builds.length === 0) note("this job has recorded no build", "dim");
  return list.builds.map(({ id }) => id).reverse();
}

function buildLine({ id, tool, startedAt, counts, state, provenance = {} }: BuildSummary): string {
  const { command, user, branch, commit } = provenance;
  const about = [state === "unknown" ? "" : state, command, user, branch, commit?.slice(0, 8)].filter(
    Boolean,
  );
  return printable(
    [`${id}  ${formatTime(startedAt)}  ${tool}: ${describeCounts(counts) || "no actions"}`, ...about].join(
      "  ",
    ),
  );
}

function actionLine({ action, outcome, ms, mnemonic, target }: BuildAction): string {
  return printable(
    `sha256:${action}  ${outcome.padEnd(8)}  ${formatDuration(ms).padStart(8)}  ${mnemonic} ${target}`.trimEnd(),
  );
}
