/** Work whose failure is logged, and fails no request. */
import { waitUntil } from "cloudflare:workers";
import { log } from "./log.ts";

/** For bookkeeping. */
export async function bestEffort(what: string, work: Promise<unknown>): Promise<void> {
  await work.catch((error: unknown) => log("warn", `${what} failed`, { error }));
}

/** For what only saves time later, so that the answer does not wait for it either. */
export function inBackground(what: string, work: Promise<unknown>): void {
  waitUntil(bestEffort(what, work));
}
