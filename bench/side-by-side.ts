import { execFileSync } from "node:child_process";
import { relayTo, type Traffic } from "./relay.ts";
import { median, mib, row, spread } from "./report.ts";
import type { Options } from "./service.ts";

export interface Timed {
  ms: number;
  peakBytes?: number;
}

export interface Side {
  name: string;
  /** Its server's. Without one, no relay stands in between and nothing is counted. */
  port?: number;
  /** Keeps the relay's port the same in every round, for a client that remembers things by its service's URL. */
  relayPort?: number;
  /** Yields one time for each target. */
  play: (port: number, round: number) => AsyncIterable<Timed>;
}

/**
 * Lets two sides take turns, and prints each step's ratio beside its target.
 *
 * It gives each step's two medians. Round 0 warms up and is not timed. It goes through a relay that counts, which the near rounds then do without.
 */
export async function sideBySide(
  targets: Record<string, number | undefined>,
  sides: Side[],
  { rounds, distant = false }: Options,
): Promise<{ ours: number; theirs: number }[]> {
  const results = sides.map(() =>
    Object.keys(targets).map((): { runs: Timed[]; traffic?: Traffic } => ({ runs: [] })),
  );
  for (let round = 0; round <= rounds; round++) {
    for (const [index, { port, relayPort, play }] of sides.entries()) {
      using relay =
        port && (round === 0 || distant)
          ? await relayTo(port, { distant: round > 0, ownPort: relayPort })
          : undefined;
      let step = 0;
      settle();
      for await (const run of play(relay?.port ?? port ?? 0, round)) {
        const result = results[index]![step++]!;
        if (round === 0) result.traffic = relay?.take();
        else result.runs.push(run);
        settle();
      }
    }
  }

  return Object.entries(targets).map(([label, target], step) => {
    const [ours = NaN, theirs = NaN] = results.map((side) => median(side[step]!.runs.map(({ ms }) => ms)));
    const verdict = target ? `target ${target}: ${ours / theirs <= target ? "met" : "MISSED"}` : "";
    row(label, `${(ours / theirs).toFixed(2)} times`, verdict);
    for (const [index, { name }] of sides.entries()) {
      const { runs, traffic } = results[index]![step]!;
      const peak = Math.max(...runs.map(({ peakBytes = 0 }) => peakBytes));
      row(
        `  ${name}`,
        spread(runs.map(({ ms }) => ms)),
        traffic ? `${traffic.requests} requests, ${mib(traffic.sent + traffic.received)}` : "",
        peak ? `peak ${mib(peak)}` : "",
      );
    }
    return { ours, theirs };
  });
}

/** One step must not pay for writing out the files of the one before. */
export function settle(): void {
  execFileSync("sync");
}
