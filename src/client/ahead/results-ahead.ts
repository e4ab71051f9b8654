/** The results of the keys on the lists that a build follows, fetched in batches in the order of their lists. */
import { limits } from "../../model/limits.ts";
import { type ActionResult, ActionResultSchema, decodeMessage } from "../../model/reapi.ts";
import type { Use } from "../../model/schemas/usage-lists.ts";
import type { Api } from "../http/api.ts";
import { type Allowance, ANSWER_HOLDS_MS } from "./allowance.ts";
import type { Tally } from "./tally.ts";

/** A large build needs all its lists at once, since a parallel one asks in another order each time. */
const MOST_LISTS = 16;
/** Fewer results than this wait for a larger allowance, unless they are the last. */
const SMALLEST_BATCH = 50;
/** A parallel build asks in another order each time, so fetching starts this far before the key that matched. */
const LOOK_BACK = 32;

export interface Arrival {
  key: string;
  result: ActionResult;
  /** The bits of the outputs that the earlier build read. */
  read: bigint;
}

export interface ResultsAheadOptions {
  api: Api;
  allowance: Allowance;
  tally: Tally;
  /** Whether the build has asked for a key already. */
  isPast: (key: string) => boolean;
  /** `until` is when they expire. */
  onArrival: (arrivals: Arrival[], until: number) => void;
  onFailure: () => void;
}

interface Guess extends Use {
  list: Guess[];
  position: number;
  answer?: { batch: Promise<Map<string, Fetched>>; until: number } | undefined;
}

interface Fetched {
  result: ActionResult;
  size: number;
}

export class ResultsAhead {
  readonly #options: ResultsAheadOptions;
  readonly #guesses = new Map<string, Guess>();
  /** Oldest first. */
  readonly #lists: Guess[][] = [];
  /** The next to fetch is last. */
  #queue: Guess[] = [];
  #hasMatched = false;

  constructor(options: ResultsAheadOptions) {
    this.#options = options;
  }

  isListed(key: string): boolean {
    return this.#guesses.has(key);
  }

  /** Starts fetching a list, from the first of its keys that is among `asked`, or with none from its start. Says whether it could. */
  follow(uses: readonly Use[], asked: readonly string[]): boolean {
    const keys = new Set(asked);
    const match = uses.findIndex(({ key }) => keys.size === 0 || keys.has(key));
    if (match < 0) return false;
    const list: Guess[] = [];
    for (const [position, use] of uses.entries()) {
      const guess = { ...use, list, position, answer: this.#guesses.get(use.key)?.answer };
      list.push(guess);
      this.#guesses.set(use.key, guess);
    }
    for (const old of this.#lists.push(list) > MOST_LISTS ? (this.#lists.shift() ?? []) : [])
      if (this.#guesses.get(old.key) === old) this.#guesses.delete(old.key);
    this.#options.allowance.startList();
    this.#aimAt(list[match] as Guess);
    this.fetchMore();
    return true;
  }

  /** Gives a result once. Nothing means that the service must be asked: no miss is remembered. */
  async take(key: string): Promise<ActionResult | undefined> {
    const guess = this.#guesses.get(key);
    if (!guess) return undefined;
    const { answer } = guess;
    // A tool may take so long to start that what was fetched for it has expired.
    if (!this.#hasMatched && !isFresh(guess)) this.#options.allowance.startList();
    this.#hasMatched = true;
    if (!answer || !isFresh(guess)) {
      // The build is somewhere else in the list than the fetching is.
      this.#aimAt(guess);
      return undefined;
    }
    const batch = await answer.batch;
    const fetched = batch.get(key);
    batch.delete(key);
    // Meanwhile a write may have dropped the answer, or another call taken it.
    if (!fetched || this.#guesses.get(key)?.answer !== answer || !isFresh(guess)) return undefined;
    this.forget(key);
    this.#options.allowance.earnBytes(fetched.size);
    return fetched.result;
  }

  /** Drops an answer, even one that is still on its way. */
  forget(key: string): void {
    const guess = this.#guesses.get(key);
    if (guess) guess.answer = undefined;
  }

  fetchMore(): void {
    const { allowance, isPast } = this.#options;
    while (allowance.bytes > 0 && allowance.results >= Math.min(SMALLEST_BATCH, this.#queue.length)) {
      const batch: Guess[] = [];
      while (batch.length < Math.min(allowance.results, limits.batchResults) && this.#queue.length > 0) {
        const guess = this.#queue.pop() as Guess;
        if (this.#guesses.get(guess.key) === guess && !isFresh(guess) && !isPast(guess.key))
          batch.push(guess);
      }
      if (batch.length === 0) return;
      allowance.results -= batch.length;
      const until = Date.now() + ANSWER_HOLDS_MS;
      const answer = { until, batch: this.#fetch(batch, until) };
      for (const guess of batch) guess.answer = answer;
    }
  }

  #aimAt({ list, position }: Guess): void {
    const start = Math.max(0, position - LOOK_BACK);
    const others = this.#queue.filter((guess) => guess.list !== list && this.#lists.includes(guess.list));
    this.#queue = others.concat(list.slice(0, start), list.slice(start).reverse());
  }

  async #fetch(guesses: readonly Guess[], until: number): Promise<Map<string, Fetched>> {
    const { api, allowance, tally, onArrival, onFailure } = this.#options;
    const fetched = new Map<string, Fetched>();
    try {
      const entries = await api.readEntries(guesses.map(({ key }) => key));
      const arrivals = guesses.flatMap(({ key, read }) => {
        const bytes = entries.get(key);
        if (!bytes) return [];
        const result = decodeMessage(ActionResultSchema, bytes, "storage_fault");
        fetched.set(key, { result, size: bytes.length });
        allowance.bytes -= bytes.length;
        tally.add("prefetchedResults");
        return { key, result, read: BigInt(`0x${read}`) };
      });
      onArrival(arrivals, until);
    } catch {
      onFailure();
    }
    return fetched;
  }
}

function isFresh({ answer }: Guess): boolean {
  return answer !== undefined && Date.now() < answer.until;
}
