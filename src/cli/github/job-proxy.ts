/** A proxy that lasts as long as the job, and how the later steps find it. */
import { spawn } from "node:child_process";
import {
  appendFileSync,
  closeSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  readFileSync,
  writeFileSync,
} from "node:fs";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { setting } from "../../client/config/folders.ts";
import { isAlive } from "../../client/files/local-files.ts";
import { linkToBuilds } from "../../client/http/builds-api.ts";
import { EdgecasError, quote } from "../../model/errors.ts";
import { shellWord, shellWords } from "../../model/text/shell-words.ts";
import type { ProxyTarget } from "../../model/tools/descriptor.ts";
import { bazelOptions } from "../../model/tools/protocols/reapi.ts";
import { TOOLS } from "../../model/tools/registry.ts";
import { DEFAULT_PROXY_PORT } from "../../model/tools/routes.ts";
import { SECOND } from "../../model/units.ts";
import type { Proxy } from "../../proxy/proxy.ts";
import { print } from "../output.ts";
import { findBesBackend } from "../proxy/bazelrc.ts";
import { hasGoCacheProgram } from "./own-settings.ts";
import { addToPath, annotate, handOn, provided } from "./runner.ts";

const PATIENCE_MS = 30 * SECOND;
const WARNINGS_SHOWN = 10;
/** This program, which the action has put into a folder of the job's. */
const CLIENT = process.argv[1] ?? "";

export interface JobProxy {
  pid: number;
  log: string;
}

interface JobProxyOptions extends Pick<ProxyTarget, "namespace" | "cacheOnly"> {
  /** Without it they are on, unless the job sends them elsewhere. */
  buildEvents: boolean | undefined;
  /** Whether the step was given a token, which later steps do not get. */
  hasOwnToken: boolean;
}

/** Nothing if an earlier use of the action has started one that does the same. */
export async function startJobProxy(
  service: string,
  { namespace, cacheOnly, buildEvents, hasOwnToken }: JobProxyOptions,
): Promise<JobProxy | undefined> {
  const serves = `${service} ${namespace}`;
  if (setting("EDGECAS_JOB_PROXY") === serves && cacheOnly && !hasOwnToken) return undefined;
  const folder = mkdtempSync(join(dirname(CLIENT), "proxy-"));
  // Gradle keeps its configuration cache only while the cache's URL stays the same.
  const { addresses, ...proxy } = await launch(folder, DEFAULT_PROXY_PORT).catch(() => launch(folder, 0));
  const target = {
    url: addresses.http,
    namespace,
    cacheOnly,
    buildsUrl:
      (buildEvents ?? takesBuildEvents()) ? linkToBuilds({ url: new URL(service), namespace }) : undefined,
  };
  const bin = writeLaunchers();
  const variables: Record<string, string> = {
    EDGECAS_URL: service,
    EDGECAS_NAMESPACE: namespace,
    EDGECAS_JOB_PROXY: serves,
    EDGECAS_PROXY_GRPC: addresses.grpc,
    EDGECAS_PROXY_HTTP: addresses.http,
    EDGECAS_BAZELRC: writeBazelrc(folder, target),
    ...goVariables(bin, hasOwnToken),
  };
  for (const tool of TOOLS.values())
    Object.assign(variables, (tool.jobVariables ?? tool.variables)?.(target));
  handOn("ENV", variables);
  addToPath(bin);
  print(`the proxy is ready at ${addresses.grpc} and ${addresses.http}`);
  return proxy;
}

/** Gives it time to send its last reports, and shows what it has warned of. */
export async function stopJobProxy({ pid, log }: JobProxy): Promise<void> {
  if (isRunning(pid)) process.kill(pid, "SIGTERM");
  else annotate("warning", "the proxy ended before the job did");
  await until(() => !isRunning(pid));
  const lines = new Set(readFileSync(log, "utf8").match(/(?<=^(warning|error): ).*/gm));
  for (const line of [...lines].slice(0, WARNINGS_SHOWN)) annotate("warning", `the proxy: ${line}`);
}

async function launch(folder: string, port: number): Promise<JobProxy & Pick<Proxy, "addresses">> {
  const [log, info] = [join(folder, "log"), join(folder, "addresses.json")];
  const output = openSync(log, "w");
  const child = spawn(process.execPath, [CLIENT, "proxy", "--port", String(port), "--info-file", info], {
    detached: true,
    // The runner waits for a step's own output to close.
    stdio: ["ignore", output, output],
  });
  closeSync(output);
  child.unref();
  await until(() => existsSync(info) || child.exitCode !== null);
  if (child.pid === undefined || !existsSync(info)) {
    child.kill();
    throw new EdgecasError("not_configured", `the proxy did not start: ${readFileSync(log, "utf8").trim()}`);
  }
  return { pid: child.pid, log, addresses: JSON.parse(readFileSync(info, "utf8")) as Proxy["addresses"] };
}

function takesBuildEvents(): boolean {
  const file = findBesBackend(provided("GITHUB_WORKSPACE"));
  if (file !== undefined)
    print(
      `${quote(file)} has --bes_backend, so Bazel's build events stay as they are; see the input "build-events"`,
    );
  return file === undefined;
}

/**
 * Go before 1.24 ignores the variable. A later one fails unless it finds the program, so the path is absolute. The program
 * calls the service itself, and with no credential it would only keep Go from its usual cache.
 */
function goVariables(bin: string, hasOwnToken: boolean): Record<string, string> {
  if (hasGoCacheProgram()) return {};
  // Go takes a quoted word as it is, with no escapes.
  const mark = bin.includes("'") ? '"' : "'";
  if (!hasOwnToken) return { GOCACHEPROG: `${mark}${join(bin, "edgecas")}${mark} gocacheprog` };
  if (existsSync(join(provided("GITHUB_WORKSPACE"), "go.mod")))
    print(
      'Go is not connected, since later steps do not get the input "token"; give the job EDGECAS_TOKEN instead',
    );
  return {};
}

/** Bazel takes no variable. Its user's file is changed only on a machine that no other job shares. */
function writeBazelrc(folder: string, target: ProxyTarget): string {
  const path = join(folder, "bazelrc");
  writeFileSync(path, `build ${shellWords(bazelOptions(target))}\n`);
  if (setting("RUNNER_ENVIRONMENT") === "github-hosted")
    appendFileSync(join(homedir(), ".bazelrc"), `\ntry-import ${shellWord(path)}\n`);
  return path;
}

/**
 * Gives a folder with the package's two commands, which run on the runner's own Node. Its name is the same in every job, since
 * Bazel has the PATH in its cache keys.
 */
function writeLaunchers(): string {
  const bin = join(dirname(CLIENT), "bin");
  mkdirSync(bin, { recursive: true });
  for (const [name, words] of Object.entries({
    edgecas: [],
    "edgecas-credential-helper": ["credential-helper"],
  })) {
    const command = shellWords([process.execPath, CLIENT, ...words]);
    writeFileSync(join(bin, name), `#!/bin/sh\nexec ${command} "$@"\n`, { mode: 0o755 });
  }
  return bin;
}

/** In a job's container nothing reaps a process that has ended. */
function isRunning(pid: number): boolean {
  try {
    return !/\) Z [^)]*$/.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return isAlive(pid);
  }
}

async function until(condition: () => boolean): Promise<void> {
  for (const end = Date.now() + PATIENCE_MS; !condition() && Date.now() < end;) await sleep(20);
}
