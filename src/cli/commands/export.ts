import type { Command } from "commander";
import { count, formatSize } from "../../model/units.ts";
import { withAdmin } from "../admin.ts";
import { wantsJson } from "../context.ts";
import { print, printJson } from "../output.ts";
import { lineDisplay } from "../progress.ts";

export function register(program: Command): void {
  program
    .command("export")
    .description("back a namespace up into a folder, fetching only what that lacks")
    .argument("<dir>", "an empty folder, or an earlier backup")
    .action((dir: string, _, command: Command) =>
      withAdmin(async ({ api }) => {
        const { exportNamespace } = await import("../../client/backup/export.ts");
        const show = lineDisplay();
        const done = await exportNamespace(api, dir, ({ bytes }) => show(`exported ${formatSize(bytes)}`));
        if (wantsJson(command)) return printJson(done);
        const records = `${count(done.tags, "tag")} and ${count(done.entries, "cache entry", "cache entries")}`;
        print(`added ${count(done.blobs, "blob")} (${formatSize(done.bytes)}); the backup has ${records}`);
      }),
    );
}
