// One Scheduler under a fleet. The runners speak the real protocol, through the real code, and sleep instead of working.
import { setTimeout as sleep } from "node:timers/promises";
import { connectionSettings } from "../src/client/config/settings.ts";
import { Connection } from "../src/client/http/connection.ts";
import { Transport } from "../src/client/http/transport.ts";
import { inParallel } from "../src/model/batches.ts";
import { EMPTY } from "../src/model/content/digest.ts";
import type { RunnerInfo } from "../src/model/schemas/runner.ts";
import { PoolClient } from "../src/runner/pool-client.ts";
import { PoolMember, type Work } from "../src/runner/pool-member.ts";
import { median, row, seconds, spread, times } from "./report.ts";
import type { Options, Service } from "./service.ts";

const FLEET = {
  runners: 100,
  slots: 16,
  namespaces: 5,
  actions: 20_000,
  actionMs: [12_000, 32_000],
} as const;
/** The peak of 1,000 engineers, by the assumptions of bill.ts. The one local workerd stops accepting connections when it is saturated. */
const ACTIONS_A_SECOND = 70;
const POOL = "fleet";
const SUBMITTERS = 16;
const PROBES = 200;
/** An `ActionResult` with the exit code 0 and no outputs has no bytes. */
const RESULT = "";
const MACHINE = { os: "linux", arch: "amd64", memory: 2 ** 36, labels: [], network: false };

const infoOf = (id: string): RunnerInfo => ({ ...MACHINE, id, cores: FLEET.slots, environment: EMPTY.hash });

export async function fleet({ url, token, call }: Service, { jobs }: Options): Promise<void> {
  const actions = jobs === undefined ? FLEET.actions : Number(jobs);
  const transport = new Transport(undefined);
  const connection = new Connection(connectionSettings({ url, token }), transport);
  const namespaceOf = (index: number) => `team-${index % FLEET.namespaces}`;
  const submit = async (index: number, salt: string, pool = POOL) => {
    const started = performance.now();
    const json = { command: ["true"], pool, salt };
    const path = `/v1/${namespaceOf(index)}/executions`;
    const { id } = await connection.json<{ id: string }>({ method: "POST", path, json });
    return { ms: performance.now() - started, path: `${path}/${id}` };
  };
  /** With nothing else going on. An unused pool takes turns with the fleet's, and shows what the runtime's own state adds. */
  const probe = async (name: string) => {
    const samples = { fleet: [] as number[], unused: [] as number[] };
    // A pool that has never had a runner can have no hit, and would spare itself the look at the cache.
    for (const pool of [POOL, name].map((each) => new PoolClient(connection, transport, each))) {
      await pool.join(infoOf("visitor"), AbortSignal.timeout(10_000));
      await pool.leave("visitor");
    }
    for (let index = 0; index < PROBES; index++) {
      for (const side of ["fleet", "unused"] as const) {
        const { ms, path } = await submit(index, `${name} ${index}`, side === "fleet" ? POOL : name);
        await connection.json({ method: "DELETE", path });
        samples[side].push(ms);
      }
    }
    return samples;
  };
  const counted = async () => {
    const text = await call<string>("/metrics");
    return (pattern: string) =>
      [...text.matchAll(new RegExp(`^edgecas_${pattern}\\S* (\\S+)$`, "gm"))].reduce(
        (sum, [, n]) => sum + Number(n),
        0,
      );
  };

  await probe("warm-up");
  const [first, before] = [await probe("first"), await counted()];
  const tally = { started: 0, running: 0, mostRunning: 0, done: 0 };
  const work: Work = async ({ lease, inSlot, signal }) => {
    await inSlot(async () => {
      const [least, most] = FLEET.actionMs;
      tally.mostRunning = Math.max(tally.mostRunning, ++tally.running);
      await sleep(least + ((tally.started++ * 7919) % (most - least)), undefined, { signal }).finally(
        () => tally.running--,
      );
    });
    tally.done++;
    return { result: RESULT, namespace: lease.namespace, environment: EMPTY.hash };
  };
  const members = Array.from({ length: FLEET.runners }, (_, index) => {
    const info = infoOf(`runner-${index}`);
    const pool = new PoolClient(connection, transport, POOL);
    return new PoolMember({ pool, slots: FLEET.slots, describe: () => info, log: console.error });
  });
  const served = [];
  for (const member of members) served.push(await member.join().then(() => [member.serve(work)]));

  // The runners connect first.
  await sleep(3000);
  const started = performance.now();
  const loaded: number[] = [];
  await inParallel(Array(actions).keys(), SUBMITTERS, async (index) => {
    await sleep(Math.max(0, started + (1000 * index) / ACTIONS_A_SECOND - performance.now()));
    loaded.push((await submit(index, String(index))).ms);
  });
  const submittedMs = performance.now() - started;
  while (tally.done < actions) await sleep(100);
  for (const member of members) member.drain();
  await Promise.all(served.flat());
  const ms = performance.now() - started;
  const after = await counted();
  const last = await probe("last");
  connection.close();

  const grown = (pattern: string) => after(pattern) - before(pattern);
  const each = (pattern: string) => (grown(pattern) / actions).toFixed(1);
  const [succeeded, lost] = [grown('executions\\S*"succeeded"'), grown("leases_lost")];
  const tenth = Math.ceil(actions / 10);
  row(
    "actions that succeeded",
    String(succeeded),
    `in ${seconds(ms)}`,
    `submitted in ${seconds(submittedMs)}`,
  );
  row("leases lost; commands started", String(lost), String(tally.started));
  row("most slots busy at once", `${tally.mostRunning} of ${FLEET.runners * FLEET.slots}`);
  row("a submission", "at the start", "at the end");
  for (const [label, early, late] of [
    ["  alone", first.fleet, last.fleet],
    ["  alone, to an unused pool", first.unused, last.unused],
    // In the first tenth the slots are still filling, and hardly an action ends.
    ["  under load: the second tenth, the last", loaded.slice(tenth, 2 * tenth), loaded.slice(-tenth)],
  ] as const)
    row(label, spread(early), spread(late), times(median(late), median(early)));
  row("for each action: requests", each("requests"));
  row(
    "  the Scheduler's rows read, written",
    ...["read", "written"].map((kind) => each(`object_rows_${kind}\\S*"scheduler"`)),
  );
  if (succeeded !== actions || lost > 0 || tally.started !== actions)
    throw new Error("an action was lost, or ran twice");
}
