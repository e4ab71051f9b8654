/** Shell completion. The scripts know no command: they ask the program, which answers from its own definitions. */
import type { Argument, Command, Option } from "commander";
import { isPath } from "./options.ts";

export const SHELLS = ["bash", "zsh", "fish"] as const;

/** The answer that leaves the word to the shell's completion of files. */
const FILES = ":files";

const SCRIPTS = {
  bash: `_edgecas() {
  local answer
  answer=$("$1" __complete -- "\${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null)
  COMPREPLY=()
  if [[ $answer == ${FILES} ]]; then
    compopt -o default 2>/dev/null
  elif [[ $answer ]]; then
    while read -r answer _; do COMPREPLY+=("$answer"); done <<<"$answer"
  fi
  return 0
}
complete -F _edgecas edgecas`,
  zsh: `#compdef edgecas
_edgecas() {
  local -a answer
  answer=(\${(f)"$(\${words[1]} __complete -- "\${(@)words[2,CURRENT]}" 2>/dev/null)"})
  compset -P '--*='
  if [[ $answer == ${FILES} ]]; then
    _files
  else
    answer=(\${answer/  /:})
    _describe edgecas answer
  fi
}
if [[ $funcstack[1] == _edgecas ]]; then _edgecas "$@"; else compdef _edgecas edgecas; fi`,
  fish: `function __edgecas_complete
    set -l words (commandline -opc)
    set -l word (commandline -ct)
    set -l flag (string match -r -- '^--[^=]+=' "$word")
    set -l answer ($words[1] __complete -- $words[2..] "$word" 2>/dev/null)
    if test "$answer" = ${FILES}
        set answer (__fish_complete_path (string replace -r -- '^--[^=]+=' '' "$word"))
    end
    string replace -- '  ' \\t "$flag"$answer; or true
end
complete -c edgecas -f -a '(__edgecas_complete)'`,
};

export function completionScript(shell: (typeof SHELLS)[number]): string {
  return SCRIPTS[shell];
}

/** What the last of `typed` may become: a word on each line, with two spaces before its description. */
export function suggest(program: Command, typed: readonly string[]): string[] {
  const words = splitAtEquals(typed);
  const current = words.pop() ?? "";
  let [command, position, optionsEnded] = [program, 0, false];
  let awaited: Option | undefined;
  for (const word of words) {
    const inner = position === 0 ? command.commands.find((each) => each.name() === word) : undefined;
    if (awaited) awaited = undefined;
    else if (word === "--") optionsEnded = true;
    else if (word.startsWith("-") && !optionsEnded)
      awaited = command.options.find(({ long, short, required }) => required && [long, short].includes(word));
    else if (inner) command = inner;
    else position++;
  }

  const help = command.createHelp();
  const fitting = (all: [word: string, description: string][]): string[] =>
    all.filter(([word]) => word.startsWith(current)).map((parts) => parts.join("  ").trimEnd());
  const valuesOf = (value: Option | Argument | undefined): string[] =>
    value && (isPath(value) || value.name() === "command")
      ? [FILES]
      : fitting((value?.argChoices ?? []).map((choice) => [choice, ""]));

  if (awaited) return valuesOf(awaited);
  if (current.startsWith("-") && !optionsEnded)
    return fitting(help.visibleOptions(command).map(({ long = "", description }) => [long, description]));
  if (command.commands.length > 0 && position === 0)
    return fitting(
      help.visibleCommands(command).map((each) => [each.name(), help.subcommandDescription(each)]),
    );
  const all = command.registeredArguments;
  return valuesOf(all[position] ?? all.find(({ variadic }) => variadic));
}

/** `--role=re` as two words. Bash has cut it into three, and `tree:ab` and `app@main` too. */
function splitAtEquals(typed: readonly string[]): string[] {
  const joined: string[] = [];
  for (const [index, word] of typed.entries()) {
    const continues = [word, typed[index - 1] ?? ""].some((each) => /^[=:@]$/.test(each));
    joined.push(continues ? (joined.pop() ?? "") + word : word);
  }
  return joined.flatMap((word) => /^(--[^=]+)=(.*)$/s.exec(word)?.slice(1) ?? [word]);
}
