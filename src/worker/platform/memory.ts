/** An isolate has 128 MB for all its requests together, so those that hold whole blobs take turns. */
import { EdgecasError } from "../../model/errors.ts";
import { KiB, MiB, SECOND } from "../../model/units.ts";

const MEMORY_BUDGET = 48 * MiB;
/** Less than this is counted, but never waits. */
const SMALL = 128 * KiB;
/** A request that is cut off gives nothing back, and a client that stops reading must not stop the others for long. */
const HOLDS_MS = 10 * SECOND;
const WAIT_MS = 30 * SECOND;
/** A promise belongs to one request, so another cannot wake a waiter. */
const POLL_MS = 5;

/** The oldest first. */
const shares = new Set<MemoryShare>();

/** One read's or write's part of the budget. */
export class MemoryShare implements Disposable {
  readonly #parts = new Map<string, number>();
  #bytes = 0;
  #until = 0;

  /** Sets what `part` takes from now on, once there is room. The oldest share never waits, so some request always goes on. */
  async hold(part: string, bytes: number): Promise<void> {
    this.#set(part, 0);
    for (const start = performance.now(); bytes >= SMALL && !this.#mayTake(bytes);) {
      if (performance.now() - start > WAIT_MS)
        throw new EdgecasError("unavailable", "this instance of the Worker is short of memory; try again");
      await scheduler.wait(POLL_MS);
      this.#set(part, 0);
    }
    this.#set(part, bytes);
  }

  [Symbol.dispose](): void {
    shares.delete(this);
  }

  #set(part: string, bytes: number): void {
    this.#bytes += bytes - (this.#parts.get(part) ?? 0);
    this.#parts.set(part, bytes);
    this.#until = performance.now() + HOLDS_MS;
    shares.add(this);
  }

  #mayTake(bytes: number): boolean {
    let held = 0;
    for (const share of shares) {
      if (share.#until < performance.now()) shares.delete(share);
      else held += share.#bytes;
    }
    return held + bytes <= MEMORY_BUDGET || shares.values().next().value === this;
  }
}

/** What it takes to read a stored blob in pieces, join those, and decompress it. */
export function memoryFor({ length, size }: { length: number; size: number }): number {
  return 2 * length + (length < size ? size : 0);
}
