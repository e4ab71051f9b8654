import type { Command } from "commander";
import { limits } from "../../model/limits.ts";
import type { AuditQuery } from "../../model/schemas/access.ts";
import { formatTime } from "../../model/units.ts";
import { withAdmin } from "../admin.ts";
import { integer, time } from "../arguments.ts";
import { wantsJson } from "../context.ts";
import { note, printJson, printTable } from "../output.ts";

export function register(program: Command): void {
  program
    .command("audit")
    .description("show who changed or removed what, the latest first")
    .option("--actor <name>", "by this token or job")
    .option("--action <name>", "like token, or token.revoke")
    .option("--since <time>", "a time like 2026-12-21T09:00Z, or an age like 2h", time)
    .option("--until <time>", "the same", time)
    .option("--limit <count>", "100 by default", integer(1, limits.pageRows))
    .option("--before <cursor>", "go on from an earlier page", integer(0, Number.MAX_SAFE_INTEGER))
    .action(({ actor, action, since, until, limit, before }: AuditQuery, command: Command) =>
      withAdmin(async ({ admin }) => {
        const page = await admin.audit({ actor, action, since, until, limit, before });
        if (wantsJson(command)) return printJson(page);
        printTable(
          page.records.map((record) => [
            formatTime(record.at),
            record.actor,
            record.action,
            record.subject,
            JSON.stringify(record.detail).replace(/^\{\}$/, ""),
          ]),
        );
        if (page.next !== null) note(`there is more; add --before ${page.next}`, "dim");
      }),
    );
}
