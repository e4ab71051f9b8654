import { inEnvironment, isToolAction } from "../../../model/actions/action.ts";
import { viewOfResult, viewOfToolResult } from "../../../model/actions/execution.ts";
import { fromBase64 } from "../../../model/bytes.ts";
import { decodeAttachments, attachable, encodeAttachments } from "../../../model/content/attachments.ts";
import type { Blob } from "../../../model/content/digest.ts";
import { EdgecasError, type Failure, isEdgecasError } from "../../../model/errors.ts";
import { checkLimit, limits } from "../../../model/limits.ts";
import { awaitedLater } from "../../../model/promises.ts";
import { type ActionResult, ActionResultSchema, decodeMessage } from "../../../model/reapi.ts";
import type { Report } from "../../../model/schemas/runner.ts";
import { actionKey } from "../../../model/tools/entry-keys.ts";
import { putEntry } from "../../cache/action-cache.ts";
import { checkResult } from "../../cache/result-check.ts";
import type { Env } from "../../env.ts";
import { beginCheck, type Checked } from "../../namespaces/epochs.ts";
import { putBlobs } from "../../store/blobs/write.ts";
import { openStore, type Store, type StoreBindings } from "../../store/store.ts";
import type { Outcome } from "../queue/run.ts";
import { callPool } from "../scheduler/pools.ts";
import { toolResultKey } from "./tool-results.ts";

/**
 * Takes a runner's report. Only the holder of the lease gets past the first call, so a late report changes no
 * entry and no run. The cache is written before the run ends, so whoever sees the end gets a hit.
 *
 * A report that names its namespace, where the caller must have the right to store, has its blobs stored and its
 * result checked while the Scheduler is asked.
 */
export async function acceptReport(
  bindings: StoreBindings & Pick<Env, "SCHEDULERS">,
  { pool, lease, writer }: { pool: string; lease: string; writer: string },
  report: Report,
): Promise<void> {
  const { runner, logs, environment, limit, namespace, retry = false } = report;
  const pools = { schedulers: bindings.SCHEDULERS };
  const error = report.error as Failure | undefined;
  const result = report.result === undefined ? undefined : decodeResult(report.result);
  if (!result && !error) throw new EdgecasError("invalid_request", 'a report needs a "result" or an "error"');
  const blobs = decodeAttachments(report.blobs);
  const early =
    result && namespace !== undefined
      ? awaitedLater(storeAndCheck(openStore(bindings, namespace), result, blobs))
      : undefined;
  const held = await callPool(pools, pool, async (scheduler) => scheduler.renew(lease, runner, logs));
  if (!held) return;

  let outcome: Outcome = {
    state: error ? "failed" : "finished",
    ...(error && { error }),
    ...(limit && { limit }),
  };
  let outputs: Blob[] = [];
  if (result) {
    if ((namespace ?? held.namespace) !== held.namespace)
      throw new EdgecasError("invalid_request", `this lease is for the namespace "${held.namespace}"`);
    const store = openStore(bindings, held.namespace, held.scope);
    const action = fromBase64(held.action);
    const fromTool = isToolAction(action);
    const { hash } = inEnvironment(action, fromTool ? undefined : environment).digest;
    const checked = await (early ?? storeAndCheck(store, result, blobs));
    outcome = { ...outcome, ...(fromTool ? viewOfToolResult : viewOfResult)(hash, result) };
    if (held.cacheable && result.exitCode === 0 && !error && !limit) {
      const key = fromTool ? toolResultKey(hash, environment) : actionKey(hash);
      // An action that has run does not fail because the cache has no room for its result.
      await putEntry(store, key, result, { writer: { kind: "runner", name: writer }, checked }).catch(
        (refusal: unknown) => {
          if (!isEdgecasError(refusal, "quota_exceeded")) throw refusal;
        },
      );
    }
    const wanted = new Set(fromTool ? attachable(result).map((digest) => digest.hash) : []);
    outputs = blobs.filter(({ digest }) => wanted.has(digest.hash));
  }
  await callPool(pools, pool, (scheduler) =>
    scheduler.finish(lease, runner, outcome, retry, encodeAttachments(outputs)),
  );
}

function decodeResult(base64: string): ActionResult {
  const bytes = fromBase64(base64);
  checkLimit(
    bytes.length,
    limits.resultBytes,
    "the size of the result",
    "declare a folder instead of its files",
  );
  return decodeMessage(ActionResultSchema, bytes, "invalid_request");
}

async function storeAndCheck(store: Store, result: ActionResult, blobs: Blob[]): Promise<Checked> {
  const { epoch } = await beginCheck(store);
  const storing = awaitedLater(putBlobs(store, blobs));
  const checked = await checkResult(store, result, { unstored: blobs, storing });
  return { at: checked.at, epoch: Math.min(epoch, checked.epoch) };
}
