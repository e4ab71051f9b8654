import type { Command } from "commander";
import { count, formatSize } from "../../model/units.ts";
import { withAdmin } from "../admin.ts";
import { wantsJson } from "../context.ts";
import { print, printJson, printTable } from "../output.ts";
import { jobDisplay } from "../progress.ts";

export function register(program: Command): void {
  program
    .command("fsck")
    .description("check the index against R2, and set damaged blobs aside")
    .option("--deep", "also read every byte and check its digest")
    .option("--rebuild-index", "restore the index from R2 alone")
    .addHelpText(
      "after",
      "\nA blob that is set aside counts as missing, so the next upload heals it. Any problem gives the exit code 1.",
    )
    .action(({ deep, rebuildIndex }: { deep?: true; rebuildIndex?: true }, command: Command) =>
      withAdmin(async ({ admin }) => {
        const { report } = await admin.check({ deep, rebuildIndex }, jobDisplay());
        const { checked, restored, damaged, lost, problems } = report;
        const clean = damaged + lost === 0;
        if (!clean) process.exitCode = 1;
        if (wantsJson(command)) return printJson({ clean, ...report });
        printTable(problems.map(({ kind, ref, cause }) => [kind, ref, cause]));
        if (rebuildIndex) print(`restored ${count(restored, "blob")} from R2`);
        const verdict = clean ? "clean" : `${damaged} set aside, ${lost} lost`;
        print(
          `checked ${count(checked.blobs, "blob")} (${formatSize(checked.bytes)}) in ${count(checked.objects, "object")}: ${verdict}`,
        );
      }),
    );
}
