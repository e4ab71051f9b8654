import { spawn } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:os";
import { basename, resolve } from "node:path";
import { announceProxy } from "../../client/config/local-services.ts";
import { findProvenance } from "../../client/config/provenance.ts";
import { connectionSettings } from "../../client/config/settings.ts";
import { errnoOf, explained } from "../../client/files/local-files.ts";
import { writePrivately } from "../../client/files/private-file.ts";
import { messageOf, quote } from "../../model/errors.ts";
import { findBazelBuild } from "../../model/tools/protocols/reapi.ts";
import { DEFAULT_PROXY_PORT } from "../../model/tools/routes.ts";
import type { ListenOptions } from "../../proxy/listener.ts";
import { type Proxy, startProxy } from "../../proxy/proxy.ts";
import { onStopSignal, warn } from "../context.ts";
import { describeCounts, describePrefetched } from "../describe.ts";
import { note, print } from "../output.ts";
import { findBesBackend, workspaceOf } from "./bazelrc.ts";
import { connectTool } from "./tools.ts";

/** Some tools call each of their processes a build. */
const LINKS_SHOWN = 3;

export interface ProxyCommandOptions extends ListenOptions {
  infoFile?: string;
  cacheOnly?: boolean;
  fetchAhead?: boolean;
  buildEvents?: boolean;
  json: boolean;
}

export async function serveProxy(argv: string[], options: ProxyCommandOptions): Promise<void> {
  const [program] = argv;
  await using proxy = await startProxy({
    ...options,
    port: options.port ?? (program === undefined ? DEFAULT_PROXY_PORT : 0),
    socket: options.socket && resolve(options.socket),
    build:
      program === undefined
        ? undefined
        : { id: crypto.randomUUID(), tool: basename(program), provenance: await findProvenance(argv) },
    argv,
    onWarning: warn,
  });
  const { addresses } = proxy;
  using cleanUp = new DisposableStack();
  try {
    if (program === undefined && options.socket === undefined)
      cleanUp.defer(announceProxy({ service: connectionSettings({}).url.href, http: addresses.http }));
  } catch (error) {
    warn(`"edgecas setup" will not find this proxy: ${messageOf(explained(error))}`);
  }
  if (options.infoFile !== undefined)
    writePrivately(resolve(options.infoFile), `${JSON.stringify(addresses)}\n`);
  if (program !== undefined) return await runBuild(proxy, argv, options);
  print(
    options.json
      ? JSON.stringify(addresses)
      : `the proxy is ready at ${addresses.grpc} and ${addresses.http}`,
  );
  await new Promise((done) => onStopSignal(done));
}

async function runBuild(
  proxy: Proxy,
  argv: string[],
  { cacheOnly = false, buildEvents = takesBuildEvents(argv) }: ProxyCommandOptions,
): Promise<void> {
  const { program, args, env } = connectTool(argv, proxy, { cacheOnly, buildEvents });
  const child = spawn(program, args, { stdio: "inherit", env: { ...process.env, ...env } });
  // A terminal sends Ctrl-C to the build too, and a second one would make Bazel give up its orderly end.
  onStopSignal((_, signal) => void ((signal === "SIGINT" && process.stdin.isTTY) || child.kill(signal)));
  try {
    const [code, signal] = (await once(child, "exit")) as [number | null, NodeJS.Signals];
    process.exitCode = code ?? 128 + constants.signals[signal];
  } catch (error) {
    const absent = errnoOf(error) === "ENOENT";
    note(`error: ${quote(program)} ${absent ? "is not installed, or not on the PATH" : "cannot be run"}`);
    process.exitCode = absent ? 127 : 126;
  }
  for (const summary of [describeCounts(proxy.counts), describePrefetched(proxy.prefetched)])
    if (summary !== "") note(`edgecas: ${summary}`, "dim");
  const links = await proxy.endCommand(process.exitCode);
  for (const link of links.slice(-LINKS_SHOWN)) note(`edgecas: ${link}`, "dim");
}

function takesBuildEvents([program = "", ...args]: string[]): boolean {
  if (findBazelBuild(basename(program), args) < 0) return true;
  const file = findBesBackend(workspaceOf(process.cwd()));
  if (file !== undefined)
    note(
      `edgecas: ${quote(file)} has --bes_backend, so Bazel's build events stay as they are; --build-events takes them`,
      "dim",
    );
  return file === undefined;
}
