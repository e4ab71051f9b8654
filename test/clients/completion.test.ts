// Each shell loads the script that `edgecas completion` prints, and is asked as its Tab key would ask.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { outputOf, tool } from "../support/clients.ts";
import { CLI, folder } from "../support/service.ts";

const bin = folder();
writeFileSync(join(bin, "edgecas"), `#!/bin/sh\nexec '${process.execPath}' '${CLI}' "$@"\n`, { mode: 0o755 });

/** Types a line and Tab into an interactive shell on a terminal, and has that print the line as it then stands. */
const TYPIST = `
  zmodload zsh/zpty; zpty shell $1; zpty -w shell $2'; echo REA""DY'; zpty -r shell seen '*READY*'
  zpty -w -n shell $3$'\\t\\C-aecho GO""T \\C-e E""ND\\r'; zpty -r shell seen '*GOT*END*'; print -r -- \${\${seen##*GOT }%% END*}`;
const typed = (shell, setUp) => (line) => ["zsh", "-fc", TYPIST, "-", shell, setUp, line];
const SHELLS = {
  bash: typed("bash --norc", "source <(edgecas completion bash)"),
  zsh: typed("zsh -f", "bindkey -e; autoload compinit; compinit -uD; source <(edgecas completion zsh)"),
  fish: (line) => [
    "fish",
    "--no-config",
    "-c",
    'edgecas completion fish | source; echo (string replace -r "\\S*\\$" "" $argv[1])(complete -C $argv[1] | cut -f1)',
    line,
  ],
};

it.each(Object.keys(SHELLS))(
  "%s completes commands, options, their values and files",
  async (shell) => {
    const [cwd, env] = [folder({ "notes.txt": "" }), { PATH: `${bin}:${process.env.PATH}`, TERM: "vt100" }];
    for (const [line, rest] of [
      ["edgecas rest", "ore"],
      ["edgecas token cr", "eate"],
      ["edgecas put . --giti", "gnore"],
      ["edgecas token create --role=wr", "ite"],
      ["edgecas get app@main no", "tes.txt"],
      ["edgecas run --input=no", "tes.txt"],
    ])
      expect((await outputOf(tool(SHELLS[shell](line), { cwd, env }))).trim()).toBe(line + rest);
  },
  60_000,
);
