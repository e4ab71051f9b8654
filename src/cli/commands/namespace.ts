import { type Command, InvalidArgumentError, Option } from "commander";
import { limits } from "../../model/limits.ts";
import { count, DAY, formatSize, parseSize, SECOND } from "../../model/units.ts";
import { withAdmin } from "../admin.ts";
import { parsedBy, seconds } from "../arguments.ts";
import { wantsJson } from "../context.ts";
import { print, printJson } from "../output.ts";

interface Options {
  public?: true;
  private?: true;
  retention?: number;
  quota?: number | false;
}

export function register(program: Command): void {
  program
    .command("namespace")
    .description("show or change who may read a namespace, and how much it keeps")
    .addOption(
      new Option("--public", "anybody may read all of it, logs too, with no token").conflicts("private"),
    )
    .option("--private", "only its tokens and trusted jobs may")
    .option(
      "--retention <duration>",
      "keep what nothing holds this long after its last use, like 14d",
      seconds({ max: limits.retentionSeconds }),
    )
    .option("--quota <size>", "keep no more than this, like 500G", quotaSize)
    .option("--no-quota", "keep any amount")
    .action(({ retention, quota, ...who }: Options, command: Command) =>
      withAdmin(async ({ admin, settings }) => {
        const change = {
          public: who.private ? false : who.public,
          retentionSeconds: retention,
          quotaBytes: quota === false ? null : quota,
        };
        const now = await admin.settings(
          Object.values(change).some((value) => value !== undefined) ? change : undefined,
        );
        if (wantsJson(command)) return printJson({ namespace: settings.namespace, ...now });
        const days = count(Number(((now.retentionSeconds * SECOND) / DAY).toFixed(1)), "day");
        print(
          `${settings.namespace} is ${now.public ? "public" : "private"}`,
          `it keeps what is unused for ${days}, ${now.quotaBytes === null ? "with no quota" : `up to ${formatSize(now.quotaBytes)}`}`,
        );
      }),
    );
}

/** Other programs take 0 for "no quota", and for "no room". */
function quotaSize(text: string): number {
  const bytes = parsedBy(parseSize)(text);
  if (bytes > 0) return bytes;
  throw new InvalidArgumentError("Give a size above zero, like 500G. To keep any amount, use --no-quota.");
}
