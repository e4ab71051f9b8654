// Makes the text of docs/commands.md from the CLI's own definitions.
import { readFileSync } from "node:fs";
import { registerHooks } from "node:module";
import { Command, Help } from "commander";
import { transformSync } from "esbuild";
import { format, resolveConfig } from "prettier";
import { addCommands } from "../src/cli/commands.ts";

// The generated messages have enums, which Node cannot strip.
registerHooks({
  load(url, context, next) {
    if (!url.includes("/model/generated/")) return next(url, context);
    const { code } = transformSync(readFileSync(new URL(url), "utf8"), { loader: "ts" });
    return { format: "module", source: code, shortCircuit: true };
  },
});

export const REFERENCE_PAGE = "docs/commands.md";

const COMMON_OPTIONS = ["--help", "--json", "--url", "--namespace"];
const INTRODUCTION = `# Commands

<!-- "npm run generate" writes this page from src/cli/commands. -->

Every command takes \`--json\`, which prints its result as JSON, and \`--help\`. One that talks to a service also takes \`--url\` and
\`--namespace\`. [CLI and SDK](cli.md) says how durations, sizes and references are written, and what the exit codes mean.`;

const help = new Help();

export async function commandReference(): Promise<string> {
  const program = new Command("edgecas").enablePositionalOptions();
  await addCommands(program, undefined);
  const groups = [...Map.groupBy(subcommandsOf(program), (command) => command.helpGroup().replace(/:$/, ""))];
  const index = groups.map(([group, commands]) => [
    group,
    commands.map((command) => `[\`${command.name()}\`](#edgecas-${command.name()})`).join(", "),
  ]);
  const sections = groups.flatMap(([group, commands]) => [`## ${group}`, ...commands.flatMap(sectionOf)]);
  const text = [INTRODUCTION, table(["Group", "Commands"], index), ...sections].join("\n\n");
  return format(text, { ...(await resolveConfig(REFERENCE_PAGE)), filepath: REFERENCE_PAGE });
}

function sectionOf(command: Command): string[] {
  const description = (command.description() || command.summary()).replaceAll(/\s+/g, " ");
  const options = help.visibleOptions(command).filter(({ long = "" }) => !COMMON_OPTIONS.includes(long));
  const rows = [
    ...help
      .visibleArguments(command)
      .map((argument) => [help.argumentTerm(argument), help.argumentDescription(argument)]),
    ...options.map((option) => [option.flags, help.optionDescription(option)]),
  ].map(([term = "", meaning = ""]) => [`\`${term}\``, asText(meaning)]);
  return [
    `### ${pathOf(command)}`,
    `${asText(description.charAt(0).toUpperCase() + description.slice(1)).replace(/\.$/, "")}.`,
    ["```", help.commandUsage(command), ...notesOf(command), "```"].join("\n"),
    ...(rows.length > 0 ? [table(["Argument or option", "Meaning"], rows)] : []),
    ...subcommandsOf(command).flatMap(sectionOf),
  ];
}

function subcommandsOf(command: Command): Command[] {
  return help.visibleCommands(command).filter((inner) => command.commands.includes(inner));
}

function pathOf(command: Command): string {
  return command.parent ? `${pathOf(command.parent)} ${command.name()}` : command.name();
}

/** What `--help` prints after the options, such as examples. */
function notesOf(command: Command): string[] {
  let printed = "";
  command.configureOutput({ writeOut: (text) => (printed += text) }).outputHelp();
  const notes = printed.slice(command.helpInformation().length).trimEnd();
  return notes === "" ? [] : [notes];
}

function asText(text: string): string {
  return text.replaceAll(/[\\<*_[`]/g, "\\$&").replaceAll("\n", " ");
}

function table(headings: string[], rows: string[][]): string {
  const line = (cells: string[]): string =>
    `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`;
  return [headings, headings.map(() => "-"), ...rows].map(line).join("\n");
}
