/**
 * How much may be fetched on a guess. Fetching spends it, and only a guess that proves right earns more. So a build
 * that does not match its list wastes the first allowance at most, and one that stops matching stops fetching.
 */
import { limits } from "../../model/limits.ts";
import { MiB, SECOND } from "../../model/units.ts";

/**
 * How long an answer is used, from when it was asked for. The service may go by a revoked token for as long again, so
 * a purge or a revocation shows within a minute.
 */
export const ANSWER_HOLDS_MS = 30 * SECOND;

const FIRST = { results: limits.batchResults, bytes: 3 * MiB };
const MOST = { results: 1000, bytes: 32 * MiB };
const EARNED_PER_USE = 4;
/** About what a key takes on its list, and its result. Without it, the lists of a large build would use up the first allowance. */
const BYTES_PER_HIT = 512;

export class Allowance {
  results: number = FIRST.results;
  bytes = FIRST.bytes;

  /** For a hit that a list has foretold, whether or not it was fetched in time. */
  earnResult(): void {
    this.results = Math.min(MOST.results, this.results + EARNED_PER_USE);
    this.earnBytes(BYTES_PER_HIT);
  }

  earnBytes(used: number): void {
    this.bytes = Math.min(MOST.bytes, this.bytes + EARNED_PER_USE * used);
  }

  /** Another list gets a try of its own, unless the earlier ones have wasted all the bytes. */
  startList(): void {
    if (this.bytes > 0) this.results = Math.max(this.results, FIRST.results);
  }
}
