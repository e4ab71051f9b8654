/**
 * A slot is the right to run a command. An action holds one for that alone, not while it is staged, its sandbox is set up
 * or it is uploaded. The runner takes up to one action ahead for each slot, so that the next command starts when the last has ended.
 */

export interface LeaseRequest extends Disposable {
  /** Whether all slots are taken. */
  readonly ahead: boolean;
}

/** One action's way through the slots. */
export interface Turn extends Disposable {
  /** Whether no slot is free for it yet. */
  readonly ahead: boolean;
  /** Waits for a slot, and keeps it until `work` has ended. */
  run<T>(work: () => Promise<T>, signal: AbortSignal): Promise<T>;
}

/** How many actions for each slot may be uploading before the runner takes no more. */
const UPLOADS_PER_SLOT = 2;

export class Slots {
  readonly #count: number;
  readonly #onRoom: () => void;
  readonly #waiting = new Set<() => void>();
  #free: number;
  /** Open requests for a lease, and leases by whether their command has ended. */
  readonly #counts = { asking: 0, askingAhead: 0, unrun: 0, uploading: 0 };

  /** `onRoom` is called whenever `claimRequest` may have a new answer. */
  constructor(count: number, onRoom: () => void) {
    this.#count = this.#free = count;
    this.#onRoom = onRoom;
  }

  /** The next request for a lease that should be opened, if any. Dispose of it once it is answered, and after `turn`. */
  claimRequest(): LeaseRequest | undefined {
    const { asking, askingAhead, unrun, uploading } = this.#counts;
    const ahead = unrun + asking >= this.#count;
    const enough = unrun < this.#count || unrun + asking + askingAhead >= 2 * this.#count;
    if ((ahead && enough) || uploading > UPLOADS_PER_SLOT * this.#count) return undefined;
    const kind = ahead ? "askingAhead" : "asking";
    this.#counts[kind]++;
    return { ahead, [Symbol.dispose]: () => this.#move(kind) };
  }

  /** For a lease that has come. Dispose of it once the action is reported or given up. */
  turn(): Turn {
    let phase: "unrun" | "uploading" = "unrun";
    let ahead = ++this.#counts.unrun > this.#count;
    return {
      get ahead() {
        return ahead;
      },
      run: async (work, signal) => {
        ahead = this.#free === 0;
        await this.#take(signal);
        ahead = false;
        try {
          return await work();
        } finally {
          this.#release();
          this.#counts[(phase = "uploading")]++;
          this.#move("unrun");
        }
      },
      [Symbol.dispose]: () => this.#move(phase),
    };
  }

  #move(from: "asking" | "askingAhead" | "unrun" | "uploading"): void {
    this.#counts[from]--;
    this.#onRoom();
  }

  async #take(signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    if (this.#free > 0) return void this.#free--;
    await new Promise<void>((resolve, reject) => {
      this.#waiting.add(resolve);
      signal.addEventListener("abort", () => this.#waiting.delete(resolve) && reject(signal.reason as Error));
    });
  }

  #release(): void {
    const [next] = this.#waiting;
    if (!next) return void this.#free++;
    this.#waiting.delete(next);
    next();
  }
}
