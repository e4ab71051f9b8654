import type { Command } from "commander";
import { count, formatSize } from "../../model/units.ts";
import { withAdmin } from "../admin.ts";
import { wantsJson } from "../context.ts";
import { note, print, printJson } from "../output.ts";
import { lineDisplay } from "../progress.ts";

export function register(program: Command): void {
  program
    .command("import")
    .description("bring a backup into a namespace, sending only what that lacks")
    .argument("<dir>", 'a folder that "edgecas export" wrote')
    .action((dir: string, _, command: Command) =>
      withAdmin(async ({ api }) => {
        const { importNamespace } = await import("../../client/backup/import.ts");
        const show = lineDisplay();
        const done = await importNamespace(api, dir, ({ bytes, entries }) =>
          show(`imported ${formatSize(bytes)} and ${entries} entries`),
        );
        for (const problem of done.problems) note(`error: ${problem}`);
        if (done.problems.length > 0) process.exitCode = 1;
        if (wantsJson(command)) return printJson(done);
        const records = `${count(done.tags, "tag")} and ${count(done.entries, "cache entry", "cache entries")}`;
        print(
          `added ${count(done.blobs, "blob")} (${formatSize(done.bytes)}), ${records}; ${done.unchanged} were there already`,
        );
      }),
    );
}
