import { setTimeout as sleep } from "node:timers/promises";
import type { Lease } from "../model/schemas/runner.ts";
import type { LiveLog } from "./logs.ts";
import type { PoolClient } from "./pool-client.ts";
import type { Turn } from "./slots.ts";

/** How long logs gather before they are sent. A quicker action sends them with its report. */
const LOG_DELAY_MS = 150;

/** Keeps one lease alive, and tells the Scheduler of the logs so far and of the command's start. */
export class Heartbeat {
  readonly #pool: PoolClient;
  readonly #lease: Lease;
  readonly #runner: string;
  #aheadRenewal: Promise<void> = Promise.resolve();

  constructor(pool: PoolClient, lease: Lease, runner: string) {
    this.#pool = pool;
    this.#lease = lease;
    this.#runner = runner;
  }

  /**
   * Goes on until `signal` fires. It throws once the lease is lost: the action was cancelled, went to another
   * runner, or the service has been out of reach for too long.
   */
  async beat(live: LiveLog, turn: Turn, signal: AbortSignal): Promise<never> {
    const { renewMs } = this.#lease;
    for (let [renewedAt, wasAhead] = [-Infinity, turn.ahead]; ;) {
      await sleep(Math.min(LOG_DELAY_MS, renewMs), undefined, { signal });
      const { ahead } = turn;
      if (!live.waiting && ahead === wasAhead && Date.now() - renewedAt < renewMs) continue;
      const logs = live.offer();
      [renewedAt, wasAhead] = [Date.now(), ahead];
      const renewal = this.#pool.renew(this.#lease, { runner: this.#runner, logs, ahead }, signal);
      if (ahead) this.#aheadRenewal = renewal;
      await renewal;
      live.acknowledge(logs.length);
    }
  }

  /** The Scheduler may take back an action that is said to be waiting, so the command must not start before it has answered. */
  mayStart(): Promise<void> {
    return this.#aheadRenewal;
  }
}
