import { once } from "node:events";
import { request } from "node:http";
import { expect, it } from "vitest";
import { unstable_readConfig } from "wrangler";
import { sha256 } from "../support/data.ts";
import { startPlatform } from "../support/platform.ts";
import { folder, shell } from "../support/service.ts";

const sizes = (small) => [
  { binding: "RUNNER_SMALL", cores: 1, memory_mib: 1024, max_instances: small },
  { binding: "RUNNER_LARGE", cores: 4, memory_mib: 4096, max_instances: 1 },
];
const start = ({ small = 2, idle = 2 } = {}) =>
  startPlatform({ CONTAINER_SIZES: sizes(small), CONTAINER_IDLE_SECONDS: idle, NO_RUNNER_SECONDS: 1 });

function whenRunning(sdk, script) {
  const started = Promise.withResolvers();
  const ended = sdk.run({ command: ["sh", "-c", `echo started; ${script}`] }, { onLog: started.resolve });
  return started.promise.then(() => ({ ended }));
}

it("tells the Scheduler the same sizes that it tells the platform", () => {
  const { containers, durable_objects, vars } = unstable_readConfig({ config: "wrangler.toml" });
  const types = {
    "standard-2": { cores: 1, memory_mib: 6144 },
    "standard-4": { cores: 4, memory_mib: 12288 },
  };
  expect(vars.CONTAINER_SIZES).toEqual(
    containers.map(({ class_name, instance_type, max_instances }) => ({
      binding: durable_objects.bindings.find((binding) => binding.class_name === class_name).name,
      ...types[instance_type],
      max_instances,
    })),
  );
});

it("grows with the queue up to max_instances, goes to zero when idle, and still serves hits", async () => {
  const platform = await start();
  const sdk = platform.sdk();
  const action = (i) => shell(sdk, `sleep 0.5; cat file; echo ${i}`, { input: folder({ file: "staged " }) });
  expect(platform.instances).toEqual([]);
  const results = await Promise.all([0, 1, 2, 3, 4, 5].map(action));
  expect(results.map(({ out }) => out)).toEqual([0, 1, 2, 3, 4, 5].map((i) => `staged ${i}\n`));
  expect([platform.mostAtOnce, new Set(results.map(({ machine }) => machine.name)).size]).toEqual([2, 2]);

  await expect.poll(() => platform.running()).toEqual([]);
  expect(platform.instances.map(({ exit }) => exit.code)).toEqual([0, 0]);
  expect([(await action(0)).cached, platform.instances.length]).toEqual([true, 2]);
  expect(await action(6)).toMatchObject({ cached: false, exitCode: 0 });
});

it("starts the smallest size that fits, and fails what none does", async () => {
  const platform = await start();
  const sdk = platform.sdk();
  await Promise.all([1, 2].map((i) => shell(sdk, `echo ${i}`, { requirements: { cores: 2 } })));
  expect(platform.instances.map(({ binding }) => binding)).toEqual(["RUNNER_LARGE"]);
  expect((await shell(sdk, "true", { limits: { memory: "8G" } })).error.message).toMatch(
    /RUNNER_LARGE has 4 GiB of the 8 GiB/,
  );
  expect((await shell(sdk, "true", { net: true })).error.message).toMatch(/does not allow the network/);
});

it("gives an instance no internet and no secret, and rights to its own namespace alone", async () => {
  const platform = await start({ idle: 60 });
  await shell(platform.sdk({ namespace: "own" }), "true");
  const [{ env, enableInternet, proxy }] = platform.instances;
  expect([enableInternet, JSON.stringify(env).includes(platform.token)]).toEqual([false, false]);
  const statusOf = async (namespace) => {
    const [response] = await once(
      request(proxy, { path: `${env.EDGECAS_URL}/v1/${namespace}/blobs/${sha256("")}` }).end(),
      "response",
    );
    return response.resume().statusCode;
  };
  expect([await statusOf("own"), await statusOf("default")]).toEqual([200, 403]);
});

it("makes room at the cap for another namespace, on an instance of its own", async () => {
  const platform = await start({ small: 1, idle: 60 });
  const [a, b] = [
    await shell(platform.sdk({ namespace: "a" }), "true"),
    await shell(platform.sdk({ namespace: "b" }), "true"),
  ];
  expect([a.exitCode, b.exitCode, platform.instances.length, platform.mostAtOnce]).toEqual([0, 0, 2, 1]);
  expect(a.machine.name).not.toBe(b.machine.name);
});

it("stays awake under a lease for longer than it may sleep", async () => {
  const platform = await start({ idle: 1.5 });
  const { ended } = await whenRunning(platform.sdk(), "sleep 7");
  expect(await ended).toMatchObject({ exitCode: 0, attempts: 1 });
  expect(platform.instances[0].child.stderr).not.toMatch(/finishing/);
});

it("drains on the platform's SIGTERM, and gives later work to a new instance", async () => {
  const platform = await start({ idle: 60 });
  const { ended } = await whenRunning(platform.sdk(), "sleep 2");
  const exit = platform.instances[0].child.stop("SIGTERM");
  const [drained, later] = await Promise.all([ended, shell(platform.sdk(), "true")]);
  expect([(await exit).code, drained.exitCode, drained.attempts, later.exitCode]).toEqual([0, 0, 1, 0]);
  expect(later.machine.name).not.toBe(drained.machine.name);
});

it("runs the action of an instance that dies again on a new one", async () => {
  const platform = await start();
  const { ended } = await whenRunning(platform.sdk(), "sleep 2");
  await platform.instances[0].child.stop("SIGKILL");
  expect([await ended, platform.instances.length]).toMatchObject([{ exitCode: 0, attempts: 2 }, 2]);
});

it("backs off after failed starts, shows why the action waits, and recovers", async () => {
  const platform = await start();
  platform.startErrors.push("the image cannot be pulled", "the image cannot be pulled");
  const reasons = [];
  expect(
    (await shell(platform.sdk(), "true", {}, { onState: ({ waiting }) => reasons.push(waiting) })).exitCode,
  ).toBe(0);
  expect(reasons).toEqual(
    expect.arrayContaining([
      expect.stringMatching(/failed to start \(the image cannot be pulled\); try 2 is due in [12] s/),
      expect.stringMatching(/try 3 is due in [34] s/),
    ]),
  );
});

it("shows why an instance's runner cannot sandbox", async () => {
  const platform = await start();
  platform.extraEnv = { EDGECAS_BWRAP: "/no/such/bwrap" };
  const { id } = await (
    await platform.fetch("executions", { method: "POST", body: '{"command": ["true"]}' })
  ).json();
  await expect
    .poll(async () => (await (await platform.fetch(`executions/${id}`)).json()).waiting)
    .toMatch(/failed to start \(EDGECAS_BWRAP is/);
});
