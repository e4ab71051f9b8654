import type { Command } from "commander";
import { limits } from "../../model/limits.ts";
import type { GcJob } from "../../model/schemas/upkeep.ts";
import { count, formatSize, formatTime } from "../../model/units.ts";
import { withAdmin } from "../admin.ts";
import { seconds } from "../arguments.ts";
import { wantsJson, warn } from "../context.ts";
import { print, printJson } from "../output.ts";
import { jobDisplay } from "../progress.ts";

interface Options {
  unusedFor?: number;
  force?: true;
  dryRun?: true;
}

export function register(program: Command): void {
  program
    .command("gc")
    .description("remove what has not been used for long, and that nothing holds")
    .option(
      "--unused-for <duration>",
      "like 7d or 6mo; the namespace's retention by default",
      seconds({ min: 0, max: limits.retentionSeconds, bare: true, fractions: true }),
    )
    .option("--force", "go below the guarantee window, which may fail builds that are under way")
    .option("--dry-run", "only say what would go")
    .action(({ unusedFor, force, dryRun }: Options, command: Command) =>
      withAdmin(async ({ admin }) => {
        const job = await admin.collect({ unusedForSeconds: unusedFor, force, dryRun }, jobDisplay());
        if (wantsJson(command)) printJson({ dryRun: job.dryRun, ...job.report });
        else print(...linesOf(job));
        if (job.report.overQuota)
          warn(
            "the namespace is still over its quota: the rest is named, in use or inside the guarantee window",
          );
      }),
    );
}

function linesOf({ dryRun, report: { usedBy, removed, objects, kept } }: GcJob): string[] {
  const [remove, free, keep] = dryRun
    ? ["would remove", "would free", "would keep"]
    : ["removed", "freed", "kept"];
  return [
    `${remove} ${count(removed.blobs, "blob")} (${formatSize(removed.bytes)}) and ${count(removed.entries, "cache entry", "cache entries")}, unused since ${formatTime(usedBy)}`,
    `${free} ${formatSize(objects.freedBytes)} in R2: ${count(objects.deleted, "object")} deleted, ${objects.rewritten} rewritten`,
    `${keep} ${count(kept.blobs, "blob")} (${formatSize(kept.bytes)})`,
  ];
}
