import { styleText } from "node:util";
import type { Command } from "commander";
import { seconds } from "../arguments.ts";
import { interruptible, wantsJson } from "../context.ts";
import type { Finding } from "../doctor/finding.ts";
import { printable, printJson, printStyled } from "../output.ts";

const COLOURS = { ok: "green", warning: "yellow", failed: "red", skipped: "dim" } as const;

export function register(program: Command): void {
  program
    .command("doctor")
    .description(
      "Uses this machine and the service as a build would, and gives the remedy for what fails. Exits with 1 if a check has failed.",
    )
    .summary("check this machine and the service")
    .option("--timeout <duration>", "for each check; 5m by default", seconds({ max: 3600, bare: true }))
    .action(({ timeout = 300 }: { timeout?: number }, command: Command) =>
      interruptible(async (signal) => {
        const { examine } = await import("../doctor/examine.ts");
        const checks: (Finding & { check: string })[] = [];
        const onFinding = (check: string, { status, message }: Finding): void => {
          checks.push({ check, status, message });
          if (!wantsJson(command))
            printStyled(
              `${styleText(COLOURS[status], status.padEnd(8))} ${check.padEnd(13)} ${printable(message)}`,
            );
        };
        await examine({ timeoutSeconds: timeout, signal, onFinding });
        const healthy = checks.every(({ status }) => status !== "failed");
        if (wantsJson(command)) printJson({ healthy, checks });
        if (!healthy) process.exitCode = 1;
      }),
    );
}
