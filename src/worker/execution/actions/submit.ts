/** From a request to a cache hit or a queued action. */
import { type ActionSpec, encodeAction, inEnvironment, type RootFs } from "../../../model/actions/action.ts";
import { type Execution, viewOfResult } from "../../../model/actions/execution.ts";
import type { Output } from "../../../model/actions/outputs.ts";
import { toBase64 } from "../../../model/bytes.ts";
import type { Blob } from "../../../model/content/digest.ts";
import type { ActionOptions } from "../../../model/schemas/action.ts";
import { actionKey } from "../../../model/tools/entry-keys.ts";
import { getEntry } from "../../cache/action-cache.ts";
import { countLookUp } from "../../platform/counters.ts";
import type { Composition } from "../../store/trees/compose.ts";
import { type Needs, needsOf } from "../queue/matching.ts";
import { callPool, type ExecutionStore, executionId, pinPool } from "../scheduler/pools.ts";
import type { Submission } from "../scheduler/submissions.ts";
import { checkInputs } from "./input-check.ts";

export interface ActionRequest extends ActionOptions {
  input: Composition;
  rootfs: RootFs | undefined;
  outputs: Output[];
}

export const HIT = { id: null, state: "finished", cached: true, attempts: 0 } as const;

/** Answers from the cache, or queues the action once all its inputs are known to be there. */
export async function submit(
  store: ExecutionStore,
  request: ActionRequest,
  ticket = executionId(request.pool),
): Promise<Execution> {
  const { pool, priority } = request;
  const spec = specOf(request);
  const { action, command } = encodeAction(spec);
  const needs = needsOf(store.namespace, spec);
  const lookUp = (): Promise<Execution | undefined> =>
    spec.cacheable ? findHit(store, pool, spec, action, needs) : Promise.resolve(undefined);

  const hit = await lookUp();
  if (spec.cacheable) countLookUp(store, "run", hit?.times?.runMs);
  if (hit) return hit;
  const { blobs, largeInputs, arch } = await checkInputs(store, request.input, spec.rootfs);

  const payload = { action: toBase64(action.bytes), command: toBase64(command.bytes) };
  const submission = {
    ticket,
    action: action.digest.hash,
    payload,
    needs: { ...needs, arch: needs.arch ?? arch },
    cacheable: spec.cacheable,
    priority,
    blobs,
    largeInputs,
  };
  return enqueue(store, pool, submission, lookUp);
}

/** `lookUp` has just missed. It is tried again if an identical action has succeeded since. */
export async function enqueue(
  store: ExecutionStore,
  pool: string,
  submission: Omit<Submission, "scope">,
  lookUp: () => Promise<Execution | undefined>,
): Promise<Execution> {
  const { scope, provenance } = store;
  await pinPool(store, pool);
  for (let missedRun: number | undefined; ;) {
    const answer = await callPool(store, pool, async (scheduler) =>
      scheduler.submit({ ...submission, scope, provenance, missedRun }),
    );
    if (typeof answer !== "number") return answer;
    const lateHit = await lookUp();
    if (lateHit) return lateHit;
    missedRun = answer;
  }
}

function specOf({
  command,
  env,
  input,
  rootfs,
  outputs,
  limits,
  requirements,
  net,
  cache,
  salt,
}: ActionRequest): ActionSpec {
  return {
    command,
    env,
    input: input.root,
    rootfs,
    outputs,
    limits,
    requirements,
    network: net,
    cacheable: cache && !net,
    salt,
  };
}

/** Trusts only what a runner wrote. */
async function findHit(
  store: ExecutionStore,
  pool: string,
  spec: ActionSpec,
  action: Blob,
  needs: Needs,
): Promise<Execution | undefined> {
  const environments = spec.rootfs
    ? [undefined]
    : await callPool(store, pool, (scheduler) => scheduler.environments(needs));
  for (const environment of environments) {
    const { hash } = inEnvironment(action.bytes, environment).digest;
    const entry = await getEntry(store, actionKey(hash));
    if (entry?.writer.kind === "runner") {
      return { ...HIT, ...viewOfResult(hash, entry.result) };
    }
  }
  return undefined;
}
