/**
 * The cache as build tools see it: by the digest of their own action, which knows nothing of runners.
 *
 * A result that depends on a runner's system folders lies under a key of its own, and counts only
 * while its pool still offers those same folders.
 */
import { runDetailsOf } from "../../../model/actions/execution.ts";
import type { Hash } from "../../../model/content/digest.ts";
import { actionKey } from "../../../model/tools/entry-keys.ts";
import { type CacheEntry, getEntries } from "../../cache/action-cache.ts";
import type { Needs } from "../queue/matching.ts";
import { callPool, type ExecutionStore } from "../scheduler/pools.ts";

export function toolResultKey(action: Hash, environment: string | undefined): string {
  return environment ? `system/${action}` : actionKey(action);
}

/**
 * A runner's result goes before a client's. With `needs`, only the runners that meet them count. An
 * action that has an entry of more than `mostBytes` is answered with "large".
 */
export async function findResults(
  store: ExecutionStore,
  actions: readonly Hash[],
  { needs, mostBytes, replica = true }: { needs?: Needs; mostBytes?: number; replica?: boolean } = {},
): Promise<Map<Hash, CacheEntry | "large">> {
  const keysOf = (action: Hash): string[] => [toolResultKey(action, "any"), actionKey(action)];
  const { entries, mayLag } = await getEntries(store, actions.flatMap(keysOf), { mostBytes, replica });
  const wanted = needs ?? { namespace: store.namespace, cores: 0, memory: 0, labels: [], network: false };
  const offers = new Map<string, string[]>();
  const isCurrent = async ({ result }: CacheEntry): Promise<boolean> => {
    const { pool = "", environment = "" } = runDetailsOf(result) ?? {};
    const offered =
      offers.get(pool) ?? (await callPool(store, pool, (scheduler) => scheduler.environments(wanted)));
    offers.set(pool, offered);
    return offered.includes(environment);
  };

  const found = new Map<Hash, CacheEntry | "large">();
  for (const action of actions) {
    const [onSystem, plain] = keysOf(action).map((key) => entries.get(key));
    const entry = onSystem === "large" || (onSystem && (await isCurrent(onSystem))) ? onSystem : plain;
    if (entry) found.set(action, entry);
  }
  // A replica may not have heard of a result yet, so only the primary can call it a miss.
  const unsure = replica && mayLag ? actions.filter((action) => !found.has(action)) : [];
  if (unsure.length === 0) return found;
  return new Map([...found, ...(await findResults(store, unsure, { needs, mostBytes, replica: false }))]);
}

export async function findResult(
  store: ExecutionStore,
  action: Hash,
  needs?: Needs,
): Promise<CacheEntry | undefined> {
  return (await findResults(store, [action], { needs })).get(action) as CacheEntry | undefined;
}
