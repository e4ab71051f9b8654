/** What a build's page opens on, as lines for a terminal and as Markdown. */
import { clip } from "../model/builds/provenance.ts";
import { byOutcome, cacheFiguresOf, describeStep, describeTargets } from "../model/builds/wording.ts";
import type { BuildFailure, BuildOverview, TimedStep } from "../model/schemas/builds.ts";
import { plainText } from "../model/text/terminal.ts";
import { formatDuration, formatTime, KiB } from "../model/units.ts";

/** GitHub drops a step's whole summary if it is above 1 MiB. The rest is room for headings, and for the step's own lines. */
const MARKDOWN_BYTES = 768 * KiB;
const FAILURES_SHOWN = 20;
const EXCERPT_LINES = 30;
const STEPS_SHOWN = 5;

export function summaryLines(build: BuildOverview, link: string): string[] {
  const facts = [...factsOf(build), ["Link", link] as const];
  const indented = (text: string): string[] => linesOf(text).map((line) => `    ${line}`.trimEnd());
  const { failures, more } = failuresOf(build);
  return [
    `${oneLine(build.provenance?.command ?? build.tool)}: ${verdictOf(build)}`,
    ...facts.map(([name, value]) => `  ${name.padEnd(10)}  ${oneLine(value)}`),
    ...(errorOf(build) ? ["", ...linesOf(errorOf(build))] : []),
    ...failures.flatMap((failure) => [
      "",
      oneLine(`${failure.outcome.toUpperCase()} ${failure.label} (${describeStep(failure)})`),
      ...indented(detailsOf(failure)),
    ]),
    ...(more ? ["", more] : []),
    ...timingsOf(build).flatMap(([title, steps]) => [
      "",
      `${title}:`,
      ...steps.map(({ name, ms }) => `  ${formatDuration(ms).padStart(8)}  ${oneLine(name)}`),
    ]),
  ];
}

/**
 * Whatever a build has said stands in a code span or a fence, where it can be neither markup nor a mention. A build for
 * which there is no room left gets only its heading and its link.
 */
export function summaryMarkdown(
  builds: readonly (readonly [build: BuildOverview, link: string])[],
): string[] {
  let room = MARKDOWN_BYTES;
  return builds.flatMap(([build, link]) => {
    const heading = `### ${code(build.provenance?.command ?? build.tool)} ${verdictOf(build)}`;
    const body = markdownBodyOf(build);
    const bytes = Buffer.byteLength(body.join("\n"));
    const fits = bytes <= room;
    if (fits) room -= bytes;
    return [
      heading,
      "",
      `[Open the build](<${link}>)`,
      "",
      ...(fits ? body : ["This summary has no room for more of it.", ""]),
    ];
  });
}

function markdownBodyOf(build: BuildOverview): string[] {
  const { failures, more } = failuresOf(build);
  return [
    ...factsOf(build).map(([name, value]) => `- ${name}: ${code(value)}`),
    "",
    ...fenced(errorOf(build)),
    ...failures.flatMap((failure) => [
      `#### ${failure.outcome}: ${code(failure.label)}, ${code(describeStep(failure))}`,
      "",
      ...fenced(detailsOf(failure)),
    ]),
    ...(more ? [more, ""] : []),
    ...timingsOf(build).flatMap(([title, steps]) => [
      `#### ${title}`,
      "",
      ...steps.map(({ name, ms }) => `- ${formatDuration(ms)}: ${code(name)}`),
      "",
    ]),
  ];
}

function verdictOf({ state, exitCode, startedAt, endedAt }: BuildOverview): string {
  const took = formatDuration(endedAt - startedAt);
  return {
    running: `is running, for ${took} so far`,
    succeeded: `succeeded in ${took}`,
    failed: `failed with exit code ${exitCode ?? ""} after ${took}`,
    cancelled: `was cancelled after ${took}`,
    unknown: `was last heard of after ${took}`,
  }[state];
}

function factsOf(build: BuildOverview): (readonly [string, string])[] {
  const { user, repository, branch, commit, job } = build.provenance ?? {};
  const cache = cacheFiguresOf(build).map(([name, value]) => `${name}: ${value}`);
  return Object.entries({
    Started: formatTime(build.startedAt),
    Who: user ?? build.reporter,
    Repository: repository,
    Branch: branch,
    Commit: commit,
    "CI job": job,
    Targets: describeTargets(build),
    Cache: cache.join("; "),
  }).filter((pair): pair is [string, string] => Boolean(pair[1]));
}

function errorOf({ error = "", state }: BuildOverview): string {
  return state === "succeeded" ? "" : error;
}

function failuresOf({ failures = [] }: BuildOverview): { failures: BuildFailure[]; more: string } {
  const left = failures.length - FAILURES_SHOWN;
  return {
    failures: failures
      .toSorted((a, b) => byOutcome(a, b) || a.label.localeCompare(b.label))
      .slice(0, FAILURES_SHOWN),
    more: left > 0 ? `The build's page has ${left} more.` : "",
  };
}

function detailsOf({ outcome, message, cases, excerpt }: BuildFailure): string {
  const lines = linesOf(excerpt);
  const shown = outcome === "broken" ? lines.slice(0, EXCERPT_LINES) : lines.slice(-EXCERPT_LINES);
  const failed = cases.map((each) => `${each.name}: ${clip(each.message, 1000)}`);
  return [message, ...failed, shown.join("\n")].filter(Boolean).join("\n");
}

function timingsOf({
  slowest = [],
  criticalPath = [],
}: BuildOverview): [title: string, steps: TimedStep[]][] {
  const total = formatDuration(criticalPath.reduce((sum, { ms }) => sum + ms, 0));
  const longest = new Set(criticalPath.toSorted((a, b) => b.ms - a.ms).slice(0, STEPS_SHOWN));
  const title = `Critical path, ${total}${longest.size < criticalPath.length ? ", in its longest steps" : ""}`;
  const all: [string, TimedStep[]][] = [
    ["Slowest actions", slowest.slice(0, STEPS_SHOWN)],
    [title, criticalPath.filter((step) => longest.has(step))],
  ];
  return all.filter(([, steps]) => steps.length > 0);
}

function linesOf(text: string): string[] {
  const plain = plainText(text).replaceAll("\t", "    ").trimEnd();
  return plain === "" ? [] : plain.split("\n");
}

function oneLine(text: string): string {
  return text.replace(/[\r\n]+/g, " ");
}

/** Longer than any run of backticks in `text`. */
function ticksFor(text: string, fewest: number): string {
  return "`".repeat(Math.max(fewest, ...Array.from(text.matchAll(/`+/g), ([run]) => run.length + 1)));
}

function code(text: string): string {
  const [ticks, space] = [ticksFor(text, 1), text.includes("`") || text === "" ? " " : ""];
  return ticks + space + oneLine(text) + space + ticks;
}

function fenced(text: string): string[] {
  const lines = linesOf(text);
  const fence = ticksFor(lines.join("\n"), 3);
  return lines.length === 0 ? [] : [`${fence}text`, ...lines, fence, ""];
}
