import type { Command } from "commander";
import type { Download } from "../../model/schemas/lock.ts";
import { withTransfer } from "../admin.ts";
import { wantsJson } from "../context.ts";
import { print, printJson } from "../output.ts";

export function register(program: Command): void {
  program
    .command("fetch")
    .summary("store what a URL holds, and print its reference")
    .description(
      "Has the service download a URL, through the remote that covers it, and prints the file's reference, or its tree's if it is unpacked.",
    )
    .argument("<url>")
    .option("--sha256 <hex>", "refuse any other file; one that is stored already is not downloaded")
    .option("--unpack", "turn a tar, however it is compressed, or a zip into a tree")
    .option("--subdir <dir>", "unpack, and take only this folder")
    .action((url: string, { sha256, unpack, subdir }: Omit<Download, "url">, command: Command) =>
      withTransfer(async ({ transfer }) => {
        const { fetchArtifact } = await import("../../client/artifacts/lock.ts");
        const fetched = await fetchArtifact(transfer, { url, sha256, unpack, subdir });
        if (wantsJson(command)) printJson(fetched);
        else print(fetched.ref);
      }),
    );
}
