import type { Command } from "commander";
import { integer } from "../arguments.ts";
import { wantsJson } from "../context.ts";
import type { ProxyCommandOptions } from "../proxy/serve.ts";

export function register(program: Command): void {
  program
    .command("proxy")
    .summary("serve Bazel and other build tools on this machine")
    .description(
      "Serves the Remote Execution API over gRPC and the HTTP caches on one port, and passes them on to the service. " +
        "With a command, it runs for that command alone and exits with its code. " +
        "Bazel, recc, moon, Turborepo, Nx and ccache get the address by themselves; in other commands, {grpc}, {http} and {address} stand for it.",
    )
    .usage("[options] [-- <command...>]")
    .argument("[command...]", "a build to run")
    .passThroughOptions()
    .option(
      "--port <number>",
      "8980 by default, or with a command any free one; 0 picks a free one",
      integer(0, 65_535),
    )
    .option("--socket <path>", "listen on a Unix socket that only you can use, instead of a port")
    .option("--info-file <file>", 'write {"grpc", "http"} here when ready')
    .option("--cache-only", "make Bazel or recc run its actions locally")
    .option("--no-fetch-ahead", "ask the service only for what the build has asked for")
    .option(
      "--build-events",
      "have Bazel send its results and its log, even if a .bazelrc sends them elsewhere",
    )
    .option("--no-build-events", "do not have Bazel send its results and its log")
    .optionsGroup("Beyond loopback:")
    .option("--host <address>", "needs TLS, and client certificates or callers' tokens", "127.0.0.1")
    .option("--tls-cert <file>", "the proxy's certificate")
    .option("--tls-key <file>", "its key")
    .option("--tls-client-ca <file>", "demand client certificates from this authority")
    .option("--caller-tokens", "use each caller's own token, and never EDGECAS_TOKEN")
    .optionsGroup("Options:")
    .addHelpText(
      "after",
      "\nExamples:\n  edgecas proxy -- bazel test //...\n  edgecas proxy -- just build --compatible -r {address}",
    )
    .action(async (argv: string[], options: Omit<ProxyCommandOptions, "json">, command: Command) => {
      const { serveProxy } = await import("../proxy/serve.ts");
      await serveProxy(argv, { ...options, json: wantsJson(command) });
    });
}
