/**
 * All namespaces share one D1 database, and a full one takes no write at all. So as it fills, old cache entries are
 * evicted, then whoever takes much of it is refused, then all cache entries, then all tags. The rest is for
 * what admins change, which `audit.ts` rations.
 */
import { EdgecasError } from "../../model/errors.ts";
import { DATABASE_LEVELS } from "../../model/metrics/database.ts";
import { formatSize, MiB, MINUTE, SECOND } from "../../model/units.ts";
import type { Env } from "../env.ts";
import { bestEffort } from "../platform/background.ts";
import { knownDatabaseSize } from "../platform/database.ts";
import { callObject } from "../platform/faults.ts";
import { Recent } from "../platform/recent.ts";
import type { Settings } from "../platform/settings.ts";
import { type Footprint, type Namespace, readFootprint } from "./registry.ts";

/** The name of the `Upkeep` object that evicts. No namespace can have it. */
export const DATABASE_UPKEEP = "/database";

const evictionsAsked = new Recent<true>(MINUTE);
const footprints = new Recent<Footprint>(10 * SECOND);

const REFUSALS: Record<keyof Footprint, { level: number; what: string; remedy: string }> = {
  entries: {
    level: DATABASE_LEVELS.noEntries,
    what: "cache entries",
    remedy:
      'entries go once they have left the guarantee window, or an admin can remove a writer\'s with "edgecas action-cache purge"',
  },
  names: {
    level: DATABASE_LEVELS.noNames,
    what: "tags, graphs or audit records",
    remedy: "remove tags, or use a second deployment",
  },
};

export function databaseLimit({ DATABASE_MIB }: Settings): number {
  return DATABASE_MIB * MiB;
}

/** For a write that may as well be left out. */
export function isDatabaseCrowded(settings: Settings): boolean {
  return knownDatabaseSize() >= DATABASE_LEVELS.noEntries * databaseLimit(settings);
}

export type Sharer = Namespace & { upkeep: Env["UPKEEP"]; settings: Settings };

/** Call before rows are added. It costs no call while there is room. */
export async function checkDatabaseRoom(where: Sharer, kind: keyof Footprint): Promise<void> {
  const refusal = await refusalOf(where, kind);
  if (refusal) throw refusal;
}

export async function refusalOf(where: Sharer, kind: keyof Footprint): Promise<EdgecasError | undefined> {
  const [size, limit] = [knownDatabaseSize(), databaseLimit(where.settings)];
  if (size < DATABASE_LEVELS.evict * limit) return;
  const asked = evictionsAsked.orLoad(String(limit), async () => {
    await callObject(where.upkeep, DATABASE_UPKEEP, (upkeep) => upkeep.evictIfDue(size, limit));
    return true;
  });
  await bestEffort("starting an eviction", asked);
  if (size < DATABASE_LEVELS.fairShares * limit) return;

  const { level, what, remedy } = REFUSALS[kind];
  const own = (await footprints.orLoad(where.namespace, () => readFootprint(where)))[kind];
  const takesMuch = own > DATABASE_LEVELS.share * limit;
  if (size < level * limit && !takesMuch) return;
  const whose = takesMuch ? `, ${formatSize(own)} of it for "${where.namespace}"` : "";
  return new EdgecasError(
    "quota_exceeded",
    `the deployment's database has no room for more ${what}: it holds ${formatSize(size)} of ${formatSize(limit)}${whose}; ${remedy}`,
  );
}
