import type { Command } from "commander";
import type { SaveOptions } from "../../client/saved/save.ts";
import { repeated } from "../arguments.ts";
import { softly, wantsJson, withClient } from "../context.ts";
import { describeUpload } from "../describe.ts";
import { note, print, printJson } from "../output.ts";

export function register(program: Command): void {
  program
    .command("save")
    .summary("keep files and folders under a key")
    .description(
      'Keeps files and folders under a key with their times and modes, for "restore", and prints their tree. Only the files and chunks that the service lacks are sent.',
    )
    .argument("<key>", "any text; it replaces what the key held")
    .argument("<path...>", "inside the current folder")
    .option("-C, --directory <dir>", "take the paths from this folder instead")
    .option("--exclude <pattern>", "leave out what fits this line of a .gitignore; may be repeated", repeated)
    .option("--soft", "if the service is out of reach, warn and succeed")
    .addHelpText(
      "after",
      '\nExample:\n  edgecas save "npm-$(sha256sum < package-lock.json | cut -c1-16)" node_modules',
    )
    .action(
      (
        key: string,
        paths: string[],
        { directory, exclude, soft }: SaveOptions & { soft?: boolean },
        command: Command,
      ) =>
        withClient(async ({ client, call }) => {
          const stored = await softly(soft, client.save(key, paths, { ...call, directory, exclude }));
          if (wantsJson(command)) return printJson({ key, saved: stored !== undefined, ...stored });
          if (!stored) return;
          note(describeUpload(stored), "dim");
          print(stored.ref);
        }),
    );
}
