/** The two ways to lay an action out in the sandbox: ours, and that of the Remote Execution API. */
import { LRUCache } from "lru-cache";
import { closeSync, openSync } from "node:fs";
import { join } from "node:path";
import {
  type ActionSpec,
  decodeAction,
  inEnvironment,
  isToolAction,
  type RootFs,
  rootFsOf,
} from "../model/actions/action.ts";
import { formatOutput, resultPathOf } from "../model/actions/outputs.ts";
import { decodeToolAction } from "../model/actions/tool-action.ts";
import { formatReference, type Reference } from "../model/artifacts/reference.ts";
import type { Blob } from "../model/content/digest.ts";
import { blobOf } from "../model/content/hashing.ts";
import { quote } from "../model/errors.ts";
import type { Wanted } from "./capture.ts";
import type { Invocation } from "./sandbox/invocation.ts";
import { type Site, stageOwnInput, stageRoot, stageSharedInput } from "./staging/site.ts";

export interface Layout {
  spec: Pick<ActionSpec, "command" | "env" | "limits" | "network" | "requirements">;
  place: Pick<Invocation, "input" | "overlay" | "writableInput" | "workingDirectory" | "root" | "fds">;
  /** What the input takes of the scratch folder's disk space. */
  inputBytes: number;
  outputs: Wanted[];
  /** What to store with the result, so that its key can be explained later. */
  keys(environment: string | undefined): Blob[];
}

const pinnedRoots = new LRUCache<string, RootFs>({ max: 1000 });

export function layOut(site: Site, action: Uint8Array, command: Uint8Array): Promise<Layout> {
  return (isToolAction(action) ? toolLayout : ownLayout)(site, action, command);
}

async function ownLayout(site: Site, action: Uint8Array, command: Uint8Array): Promise<Layout> {
  const spec = decodeAction(action, command);
  const fds = new Map<number, number>();
  const outputs: Wanted[] = [];
  for (const output of spec.outputs) {
    const names = output.type === "fd" ? [`fd${output.fd}`] : output.path.split("/").slice(1);
    const type = output.type === "dir" ? "directory" : "file";
    for (const path of resultPathOf(output)) outputs.push({ label: formatOutput(output), path, names, type });
    if (output.type !== "fd") continue;
    const file = join(site.scratch, ...names);
    fds.set(output.fd, site.cleanUp.adopt(openSync(file, "ax"), closeSync));
    site.workspace.handOver(file);
  }
  const [input, root] = await both(
    stageSharedInput(site, spec.input),
    spec.rootfs && stageRoot(site, spec.rootfs),
  );
  return {
    spec,
    place: { input: input.path, overlay: input.overlay, root, fds },
    inputBytes: input.bytes,
    outputs,
    keys: (environment) => [inEnvironment(action, environment), blobOf(command)],
  };
}

async function toolLayout(site: Site, action: Uint8Array, command: Uint8Array): Promise<Layout> {
  const spec = decodeToolAction(action, command);
  const { rootfs, image, workingDirectory } = spec;
  const folders = [workingDirectory, ...spec.outputs.map(({ names }) => names.slice(0, -1))];
  const [{ path: input, overlay, bytes }, root] = await both(
    stageOwnInput(site, spec.input, folders),
    rootfs
      ? pinnedRoot(site, rootfs).then((pinned) => stageRoot(site, pinned))
      : image && stageRoot(site, image),
  );
  return {
    spec,
    place: { input, overlay, writableInput: true, workingDirectory, root, fds: new Map() },
    inputBytes: bytes,
    outputs: spec.outputs.map(({ path, names, type }) => ({
      label: quote(path),
      path,
      names: ["input", ...names],
      type,
      lenient: true,
      treeMessage: spec.treeMessages,
    })),
    keys: () => [],
  };
}

/** A build names the same root in every action, and its reference is a digest, so the service is asked once. */
async function pinnedRoot({ transfer: { api } }: Site, reference: Reference): Promise<RootFs> {
  const key = `${api.namespace} ${formatReference(reference)}`;
  const root = pinnedRoots.get(key) ?? rootFsOf(await api.resolve(reference));
  pinnedRoots.set(key, root);
  return root;
}

/** As `Promise.all`, but a failure waits for the other, which may still be adding to the site's clean-up. */
async function both<A, B>(a: A, b: B): Promise<[Awaited<A>, Awaited<B>]> {
  await Promise.allSettled([a, b]);
  return [await a, await b];
}
