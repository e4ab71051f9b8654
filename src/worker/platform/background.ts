import { waitUntil } from "cloudflare:workers";
import { log } from "./log.ts";

/** For work that only saves time later: the answer neither waits for it, nor fails by it. */
export function inBackground(what: string, work: Promise<unknown>): void {
  waitUntil(work.catch((error: unknown) => log("warn", `${what} failed`, { error })));
}
