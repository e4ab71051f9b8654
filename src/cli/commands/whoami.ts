import type { Command } from "commander";
import { withAdmin } from "../admin.ts";
import { wantsJson } from "../context.ts";
import { describeIdentity } from "../describe.ts";
import { printJson, printTable } from "../output.ts";

export function register(program: Command): void {
  program
    .command("whoami")
    .description("show who the service takes you for, and what you may do")
    .action((_, command: Command) =>
      withAdmin(async ({ api, settings }) => {
        const identity = await api.whoami();
        if (wantsJson(command)) printJson({ url: settings.url.origin, ...identity });
        else printTable(describeIdentity(identity, settings));
      }),
    );
}
