import { Argument, type Command } from "commander";
import { completionScript, SHELLS, suggest } from "../completion.ts";
import { wantsJson } from "../context.ts";
import { offline } from "../options.ts";
import { print, printAll, printJson } from "../output.ts";

export function register(program: Command): void {
  offline(program.command("completion"))
    .description("print the script that makes a shell complete edgecas's commands")
    .addArgument(new Argument("<shell>").choices(SHELLS))
    .addHelpText(
      "after",
      "\nExamples:\n  source <(edgecas completion bash)   # in ~/.bashrc\n  source <(edgecas completion zsh)    # in ~/.zshrc, after compinit\n  edgecas completion fish | source    # in ~/.config/fish/config.fish",
    )
    .action((shell: (typeof SHELLS)[number], _, command: Command) =>
      wantsJson(command)
        ? printJson({ shell, text: completionScript(shell) })
        : print(completionScript(shell)),
    );

  // What those scripts ask. No module has this name, so all commands are loaded for it.
  offline(program.command("__complete", { hidden: true }))
    .argument("[word...]")
    .action((words: string[]) => printAll(suggest(program, words)));
}
