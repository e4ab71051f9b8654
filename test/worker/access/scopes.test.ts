import { create, toBinary } from "@bufbuild/protobuf";
import { describe, expect, it } from "vitest";
import { ActionResultSchema } from "../../../src/model/reapi.ts";
import { sha256 } from "../../support/data.ts";
import { client, expectProblem } from "../support/client.ts";
import { pool } from "../support/pool.ts";
import { tripsOf } from "../support/trips.ts";

const KEY = sha256("key");
const resultOf = (text) =>
  toBinary(ActionResultSchema, create(ActionResultSchema, { stdoutRaw: Buffer.from(text) }));
const valueIn = (bytes) => /from [\w ]+/.exec(Buffer.from(bytes).toString())?.[0];

function at(path, encode = (text) => text, headers = {}) {
  const url = ({ namespace }) => path.replace(":ns", namespace);
  return {
    put: (api, text) => api.send("PUT", url(api), encode(text), headers),
    get: async (api) => valueIn(await (await api.send("GET", url(api), undefined, headers)).bytes()),
  };
}

const BINARY = { "Content-Type": "application/x-protobuf", Accept: "application/x-protobuf" };
const native = at(`actions/${KEY}`, resultOf, BINARY);
const saved = (request) => ({
  async put(api, text) {
    const { ref } = await api.json("POST", "trees", { entries: [{ path: "value", target: text }] });
    return api.send("POST", "saved", { key: "key", ref });
  },
  async get(api) {
    const { found } = await api.json("POST", "saved/find", request);
    return found ? (await api.json("GET", `trees/${found.ref}/value`)).target : undefined;
  },
});

const PROTOCOLS = [
  ["the native API", native],
  [
    "gRPC's batches",
    {
      ...native,
      get: async (api) =>
        valueIn(
          Buffer.from(
            (await api.json("POST", "actions/read", { actions: [KEY] })).results[KEY] ?? "",
            "base64",
          ),
        ),
    },
  ],
  ["Bazel's HTTP", at(`/bazel/:ns/ac/${KEY}`, resultOf)],
  ["ccache's Bazel layout", at(`/bazel/:ns/ac/${KEY.slice(0, 40)}${KEY.slice(0, 24)}`)],
  ["Turborepo", at("/turbo/:ns/v8/artifacts/key")],
  ["Nx", at("/nx/:ns/v1/cache/key")],
  ["keys and values", at("/kv/:ns/key")],
  ["saved folders", saved({ key: "key" })],
  ["saved folders by a fallback", saved({ key: "other", fallbacks: ["k"] })],
];

it.each(PROTOCOLS)("a pull request cannot poison main through %s", async (_, { put, get }) => {
  const root = client();
  const [main, early, late, bystander] = await Promise.all(
    ["", "pr-1", "pr-2", "pr-3"].map((scope) => root.as({ role: "write", scope })),
  );
  const seen = () => Promise.all([main, early, late, bystander].map(get));

  expect((await put(early, "from early")).ok).toBe(true);
  expect(await seen()).toEqual([undefined, "from early", undefined, undefined]);
  expect((await put(main, "from main")).ok).toBe(true);
  expect((await put(late, "from late")).ok).toBe(true);
  expect(await seen()).toEqual(["from main", "from early", "from late", "from main"]);
});

it.each(PROTOCOLS)(
  "a pull request reads its target's scope through %s, and cannot write it",
  async (_, { put, get }) => {
    const root = client();
    const [main, target, request, other] = await Promise.all(
      [{}, { scope: "release" }, { scope: "pr-1", fallback: "release" }, { scope: "pr-2" }].map((grant) =>
        root.as({ role: "write", ...grant }),
      ),
    );
    const seen = () => Promise.all([main, target, request, other].map(get));
    await put(main, "from main");
    expect(await get(request)).toBe("from main");
    await put(target, "from release");
    expect(await seen()).toEqual(["from main", "from release", "from release", "from main"]);
    await put(request, "from the request");
    expect(await seen()).toEqual(["from main", "from release", "from the request", "from main"]);
  },
);

it("falls back for no extra trip, only where its credential says, and deletes nothing there", async () => {
  const root = client();
  const [target, request, other] = await Promise.all(
    [{ scope: "release" }, { scope: "pr-1", fallback: "release" }, { scope: "pr-2" }].map((grant) =>
      root.as({ role: "write", ...grant }),
    ),
  );
  await native.put(target, "from release");
  await request.send("DELETE", `/bazel/${root.namespace}/ac/${KEY}`);
  expect(await native.get(request)).toBe("from release");
  expect(await tripsOf(() => native.get(request))).toEqual(["D1"]);

  const asked = `actions/${KEY}?fallback=release&scope=release`;
  await expectProblem(
    other.send("GET", asked, undefined, { "X-Edgecas-Fallback": "release" }),
    404,
    "not_found",
  );
  await expectProblem(
    other.send("POST", "tokens", { role: "read", scope: "pr-2", fallback: "release" }),
    403,
    "forbidden",
  );
  await expectProblem(
    root.send("POST", "tokens", { role: "write", fallback: "pr-1" }),
    400,
    "invalid_request",
    /only a credential with a scope/,
  );
});

it("finds its target's executed actions, in a graph too", async () => {
  const { api, name, runner, submit } = pool();
  const [target, request] = await Promise.all(
    [{ scope: "release" }, { scope: "pr-1", fallback: "release" }].map((grant) =>
      api.as({ role: "execute", ...grant }),
    ),
  );
  const graph = { version: 1, jobs: [{ id: "a", command: ["job"], pool: name }] };
  const worker = runner();
  await submit({}, target);
  await target.json("POST", "graphs", graph);
  for (let i = 0; i < 2; i++) await worker.report(await worker.lease(30));
  expect([(await submit({}, request)).cached, (await submit()).cached]).toEqual([true, false]);
  expect((await request.json("POST", "graphs?wait=30", graph)).jobs.a).toMatchObject({ cached: true });
});

it("reads only the main scope of another namespace, whatever its own scopes are called", async () => {
  const open = client();
  await open.json("PUT", "settings", { public: true });
  await native.put(open, "from main");
  await native.put(await open.as({ role: "write", scope: "pr" }), "from their request");
  for (const grant of [{ scope: "pr" }, { scope: "other", fallback: "pr" }]) {
    const { token } = await client().as({ role: "write", ...grant });
    expect(await native.get(open.with({ token }))).toBe("from main");
  }
});

it("lets a pull request delete only its own entry", async () => {
  const main = client();
  const request = await main.as({ role: "write", scope: "pr" });
  const { put, get } = at("/kv/:ns/key");
  await put(main, "from main");
  await put(request, "from request");
  for (let i = 0; i < 2; i++) await request.send("DELETE", `/kv/${main.namespace}/key`);
  expect([await get(main), await get(request)]).toEqual(["from main", "from main"]);
});

describe("a pull request's execution", () => {
  it("is neither joined with main's nor cached for it, while main's serves both", async () => {
    const { api, runner, submit } = pool();
    const [worker, request, other] = [
      runner(),
      await api.as({ role: "execute", scope: "pr" }),
      await api.as({ role: "execute", scope: "other" }),
    ];
    await worker.join();
    await submit({}, request);
    const first = await worker.lease();
    await submit();
    const second = await worker.lease();
    await worker.report(first, { stdout: "from the request" });
    expect([(await submit({}, request)).cached, (await submit()).cached]).toEqual([true, false]);
    await worker.report(second, { stdout: "from main" });
    const logs = [await submit(), await submit({}, other), await submit({}, request)].map(
      ({ stdout }) => stdout,
    );
    expect(logs).toEqual(
      ["from main", "from main", "from the request"].map((text) => `sha256:${sha256(text)}`),
    );
  });

  it("stays in its scope as a job of a graph", async () => {
    const { api, runner, submit, name } = pool();
    const [worker, request] = [runner(), await api.as({ role: "execute", scope: "pr" })];
    await worker.join();
    await request.json("POST", "graphs", { version: 1, jobs: [{ id: "a", command: ["true"], pool: name }] });
    await worker.report(await worker.lease(10));
    expect([(await submit({ outputs: [] }, request)).cached, (await submit({ outputs: [] })).cached]).toEqual(
      [true, false],
    );
  });

  it("can be cancelled by main, but cannot cancel main's", async () => {
    const { api, submit, name } = pool();
    const request = await api.as({ role: "execute", scope: "pr" });
    const graph = await api.json("POST", "graphs", {
      version: 1,
      jobs: [{ id: "a", command: ["true"], pool: name }],
    });
    await expectProblem(request.send("DELETE", `graphs/${graph.id}`), 403, "forbidden", /another scope/);
    await expectProblem(
      request.send("DELETE", `executions/${(await submit()).id}`),
      403,
      "forbidden",
      /another scope/,
    );
    expect(await api.json("DELETE", `executions/${(await submit({}, request)).id}`)).toMatchObject({
      state: "cancelled",
    });
    await api.json("DELETE", `graphs/${graph.id}`);
  });
});

describe("a runner's token", () => {
  it("reports only on a lease that it holds, even under the holder's name", async () => {
    const { api, runner, submit, status } = pool();
    const [own, thief] = [await api.as({ role: "runner" }), await api.as({ role: "runner" })];
    const [holder, impostor] = [runner({ id: "same" }, own), runner({ id: "same" }, thief)];
    const execution = await submit();
    const lease = await holder.lease();
    await expectProblem(impostor.report(lease, { stdout: "forged" }), 409, "lease_lost");
    await expectProblem(impostor.renew(lease), 409, "lease_lost");
    await expectProblem(holder.report({ ...lease, id: `${lease.id}0` }), 409, "lease_lost");
    expect((await holder.report(lease, { stdout: "real" })).status).toBe(204);
    expect(await status(execution)).toMatchObject({ stdout: `sha256:${sha256("real")}` });
    expect((await api.json("GET", "entries")).entries).toMatchObject([{ writer: own.id }]);
  });

  it("gets no work of another namespace, whatever it asks for", async () => {
    const { api, runner, submit } = pool();
    await submit();
    expect(
      await runner({ namespace: api.namespace }, await client().as({ role: "runner" })).lease(),
    ).toBeNull();
    expect(await runner({}, await api.as({ role: "runner" })).lease()).not.toBeNull();
  });
});
