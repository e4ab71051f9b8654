/** The protocol between a runner and its pool's Scheduler. */
import * as z from "zod";
import { LIMIT_NAMES } from "../actions/action.ts";
import { limits } from "../limits.ts";
import { parseLabel } from "../names.ts";
import { arch, device, enclosedBlobs, label, os, waitSeconds } from "./action.ts";
import { listOf, parsedBy } from "./fields.ts";

const environment = z.string().regex(/^[0-9a-f]{64}$/);

const runnerInfo = z.object({
  /** Unique to one process of a runner. */
  id: label,
  os,
  arch,
  cores: z.number().positive(),
  memory: z.int().positive(),
  labels: listOf(label, limits.labels),
  devices: listOf(device, limits.devices).optional(),
  /** The identity of its system folders. */
  environment,
  /** Whether its operator lets actions reach the network. */
  network: z.boolean(),
  /** The one namespace that it serves; absent for all. */
  namespace: z.string().max(63).optional(),
  /** Why it takes no work. */
  unable: z.string().max(2000).optional(),
});
export type RunnerInfo = z.infer<typeof runnerInfo>;

/** Whether the runner has no free slot for the action, and stages it while it waits for one. */
const ahead = z.boolean().default(false);

export const leaseRequest = z.object({ runner: runnerInfo, wait: waitSeconds, ahead });

/** One action, lent to one runner until it reports or stops renewing. */
export interface Lease {
  id: string;
  namespace: string;
  /** The `Action` and `Command` messages, in Base64. */
  action: string;
  command: string;
  /** Small inputs that the runner is likely to lack, in Base64. */
  blobs: string[];
  queuedMs: number;
  /** How often to renew, and how long the lease lasts without that. */
  renewMs: number;
  expiresMs: number;
}

export interface LeaseAnswer {
  lease: Lease | null;
  /** Whether a runner that gets none may wait on a WebSocket instead of asking again. */
  maySleep?: boolean;
}

export const idleQuery = z.object({ runner: label, slots: z.coerce.number().int().min(1).max(limits.slots) });

/** `offset` counts the bytes of both streams that came before, which makes a repeat harmless. */
const logChunk = z.object({
  offset: z.int().nonnegative(),
  stream: z.enum(["stdout", "stderr"]),
  data: z.base64().max(Math.ceil(limits.logBatchBytes / 3) * 4),
});
export type LogChunk = z.infer<typeof logChunk>;

export const renewal = z.object({ runner: label, logs: listOf(logChunk, 1000), ahead });
export type Renewal = z.infer<typeof renewal>;

/** The answer lists the ids of the leases that are `lost`. */
export const renewals = z.object({
  runner: label,
  // Besides those in its slots, a runner holds the leases that it stages and those that it uploads.
  leases: listOf(renewal.omit({ runner: true }).extend({ id: z.string().max(100) }), 8 * limits.slots),
});
export type Renewals = z.infer<typeof renewals>;

export const report = renewal.omit({ ahead: true }).extend({
  /** The lease's, and small blobs to store there. */
  namespace: parsedBy((text) => parseLabel("namespace", text)).optional(),
  blobs: enclosedBlobs.optional(),
  /** The `ActionResult` in Base64, if the command ran. */
  result: z.base64().optional(),
  environment: environment.optional(),
  limit: z.enum(LIMIT_NAMES).optional(),
  error: z.object({ code: z.string().regex(/^[a-z_]{1,50}$/), message: z.string().max(4000) }).optional(),
  /** Whether the error is the runner's own, so that another attempt may succeed. */
  retry: z.boolean().optional(),
});
export type Report = z.infer<typeof report>;
