/** The GitHub Action's two steps. A mistake in the workflow fails the job; an outage only warns. */
import { homedir } from "node:os";
import { cacheDir, setting } from "../../client/config/folders.ts";
import { explained } from "../../client/files/local-files.ts";
import { restore } from "../../client/saved/restore.ts";
import { save } from "../../client/saved/save.ts";
import type { Identity } from "../../model/access/roles.ts";
import { gitHubRunUrl } from "../../model/builds/provenance.ts";
import { EdgecasError, isEdgecasError, isTransient, messageOf, quote } from "../../model/errors.ts";
import { checkLimit, limits } from "../../model/limits.ts";
import { type TransferContext, withTransfer } from "../admin.ts";
import { describeUpload } from "../describe.ts";
import { print } from "../output.ts";
import { type CachedPaths, parsePaths, selectPaths } from "./cached-paths.ts";
import { type JobProxy, startJobProxy, stopJobProxy } from "./job-proxy.ts";
import { annotate, handOn, input, inputFlag, inputLines, mask, provided } from "./runner.ts";

/** How long one request may keep failing, unless the job says otherwise. */
const RETRY_SECONDS = "15";

interface Cache extends CachedPaths {
  key: string;
}

/** What `start` leaves for `finish`, whose inputs are evaluated anew and may differ. */
interface Pending {
  service: string;
  namespace: string;
  cache: Cache;
}

export async function runStep(step: "start" | "finish"): Promise<void> {
  const token = input("token");
  if (token !== undefined) mask((process.env.EDGECAS_TOKEN = token));
  try {
    await (step === "start" ? start() : finish());
  } catch (thrown) {
    const error = explained(thrown);
    if (!isEdgecasError(error)) throw error;
    annotate("error", error.message);
    process.exitCode = 1;
  }
}

async function start(): Promise<void> {
  const cache = cacheOfInputs();
  const [cacheOnly, mustHit, lookupOnly] = [
    !inputFlag("remote-execution"),
    inputFlag("fail-on-cache-miss"),
    inputFlag("lookup-only"),
  ];
  const buildEvents = input("build-events") === undefined ? undefined : inputFlag("build-events");
  const namespace = input("namespace");
  if (namespace !== undefined) process.env.EDGECAS_NAMESPACE = namespace;
  process.env.EDGECAS_RETRY_SECONDS ??= RETRY_SECONDS;
  nameJob();

  let found: string | undefined;
  await withTransfer(async (context) => {
    const identity = await signIn(context);
    if (!identity) return;
    const [service, { namespace }] = [provided("EDGECAS_URL"), context.settings];
    const hasOwnToken = input("token") !== undefined;
    const proxy = await startJobProxy(service, { namespace, cacheOnly, buildEvents, hasOwnToken });
    if (proxy) handOn("STATE", { proxy: JSON.stringify(proxy) });
    if (!cache) return;
    found = await restoreCache(context, cache, lookupOnly);
    if (found === cache.key) return;
    if (identity.rights.includes("write"))
      handOn("STATE", { pending: JSON.stringify({ service, namespace, cache } satisfies Pending) });
    else print("this job may only read, so it will save nothing");
  });
  if (!cache) return;
  if (found !== undefined)
    handOn("OUTPUT", { "cache-hit": String(found === cache.key), "cache-matched-key": found });
  else if (mustHit)
    throw new EdgecasError(
      "not_found",
      `nothing was found for ${quote(cache.key)}, and fail-on-cache-miss is set`,
    );
}

/** GitHub's variables name only the workflow run, which all its jobs share. An older GitHub Enterprise Server gives no id. */
function nameJob(): void {
  const [id, run] = [input("job-id"), gitHubRunUrl(process.env)];
  if (id === undefined || !run || setting("EDGECAS_BUILD_JOB") !== undefined) return;
  handOn("ENV", { EDGECAS_BUILD_JOB: (process.env.EDGECAS_BUILD_JOB = `${run}/job/${id}`) });
}

async function finish(): Promise<void> {
  const [proxy, pending] = [setting("STATE_proxy"), setting("STATE_pending")];
  if (proxy !== undefined) await stopJobProxy(JSON.parse(proxy) as JobProxy);
  if (pending === undefined) return;
  if (input("job-status") !== "success") return print("the job has not succeeded, so nothing is saved");
  const { service, namespace, cache } = JSON.parse(pending) as Pending;
  Object.assign(process.env, { EDGECAS_URL: service, EDGECAS_NAMESPACE: namespace });
  process.env.EDGECAS_RETRY_SECONDS ??= RETRY_SECONDS;
  // As with actions/cache, a job whose work is done does not fail over its cache.
  await withTransfer((context) => saveCache(context, cache)).catch((error: unknown) =>
    annotate("warning", `nothing is saved: ${messageOf(explained(error))}`),
  );
}

function cacheOfInputs(): Cache | undefined {
  const [lines, key, others] = [inputLines("path"), input("key"), inputLines("restore-keys")];
  if (lines.length === 0 && key === undefined && others.length === 0) return undefined;
  if (lines.length === 0 || key === undefined)
    throw new EdgecasError("invalid_request", 'to keep files, give both the inputs "path" and "key"');
  const paths = parsePaths(lines, provided("GITHUB_WORKSPACE"), homedir());
  checkLimit(others.length, limits.fallbacks - 1, "the number of restore-keys");
  for (const each of [key, ...others])
    checkLimit(Buffer.byteLength(each), limits.keyBytes - paths.prefix.length, "the length of a key");
  return { ...paths, key };
}

/** Nothing in an outage, and for a job with no credential: GitHub gives none to a pull request from a fork. */
async function signIn({ api, connection }: TransferContext): Promise<Identity | undefined> {
  let token: string | undefined;
  try {
    token = await connection.token();
    const identity = await api.whoami();
    if (!identity.rights.includes("read"))
      throw new EdgecasError("forbidden", `"${identity.name}" may not read the namespace "${api.namespace}"`);
    const scope = identity.scope ? `, in the scope ${quote(identity.scope)}` : "";
    print(
      `signed in to ${api.namespace} as ${quote(identity.name)}, who may ${identity.rights.join(", ")}${scope}`,
    );
    return identity;
  } catch (error) {
    if (isEdgecasError(error) && isTransient(error)) return void goOnWithout("edgecas", error.message);
    if (token !== undefined || !isEdgecasError(error, "unauthenticated", "forbidden")) throw error;
    const remedy =
      'give it "permissions: id-token: write", which a pull request from a fork never gets, or the input "token"';
    return void goOnWithout("edgecas", `the job has no credential; ${remedy}`);
  }
}

/** Gives the key that was found. As on GitHub, `key` is also the first prefix. */
async function restoreCache(
  { transfer }: TransferContext,
  { key, prefix, directory }: Cache,
  lookupOnly: boolean,
): Promise<string | undefined> {
  const prefixes = [key, ...inputLines("restore-keys")].map((each) => prefix + each);
  try {
    const entry = await (lookupOnly
      ? transfer.api.findSaved(prefix + key, prefixes)
      : restore(transfer, prefix + key, prefixes, directory));
    const found = entry?.key.slice(prefix.length);
    print(
      found === undefined
        ? `nothing is cached for ${quote(key)}`
        : `${lookupOnly ? "found" : "restored"} ${quote(found)}`,
    );
    return found;
  } catch (error) {
    return void goOnWithout("the cached files", messageOf(explained(error)));
  }
}

async function saveCache({ transfer }: TransferContext, cache: Cache): Promise<void> {
  const { paths, exclude } = selectPaths(cache, cacheDir());
  if (paths.length === 0) throw new EdgecasError("local_file", 'no file fits the input "path"');
  const stored = await save(transfer, cache.prefix + cache.key, paths, {
    directory: cache.directory,
    exclude: exclude.length > 0 ? exclude : undefined,
  });
  print(`saved ${quote(cache.key)}: ${describeUpload(stored)}`);
}

function goOnWithout(what: string, cause: string): void {
  annotate("warning", `going on without ${what}: ${cause}`);
}
