import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { create, toBinary } from "@bufbuild/protobuf";
import { createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";
import { expect, it, onTestFinished, vi } from "vitest";
import { findProvenance } from "../../../src/client/config/provenance.ts";
import { BuildEventSchema } from "../../../src/model/generated/build_event_stream/build_event_stream_pb.ts";
import { PublishBuildEvent } from "../../../src/model/generated/google/devtools/build/v1/publish_build_event_pb.ts";
import { startProxy } from "../../support/reapi.ts";
import { relayTo } from "../../support/relay.ts";
import { folder, sharedService } from "../../support/service.ts";

const service = sharedService({ runners: 1 });
const bytes = (text) => Buffer.from(text, "latin1");
const event = (name, value, id = undefined) =>
  toBinary(BuildEventSchema, create(BuildEventSchema, { id: { id }, payload: { case: name, value } }));
const printed = (text) => event("progress", { stderr: bytes(text) });
const recorded = async (id) => (await service.cli(["builds", "--json", id])).json();

/** Sends `events` as one stream, numbered from `first`, and gives the numbers that were acknowledged. */
async function publish(proxy, invocationId, events, first = 1) {
  const requests = events.map((value, at) => ({
    ordered: {
      streamId: { invocationId },
      sequenceNumber: BigInt(first + at),
      event: value === "end" ? { streamFinished: {} } : { bazelEvent: { value } },
    },
  }));
  const client = createClient(PublishBuildEvent, createGrpcTransport({ baseUrl: proxy.http }));
  const stream = client.publishBuildToolEventStream(
    (async function* () {
      yield* requests;
    })(),
  );
  return (await Array.fromAsync(stream)).map(({ sequenceNumber }) => Number(sequenceNumber));
}

it("acknowledges events that are damaged, repeated or sent in an outage, and records each once", async () => {
  let isDown = true;
  const relay = await relayTo(service.url, (_, response) => isDown && response.writeHead(503).end());
  const proxy = await startProxy(service, { env: { EDGECAS_URL: relay.url, EDGECAS_RETRY_SECONDS: "0" } });
  const local = join(folder({ log: "a file of the proxy's machine" }), "log");
  const failed = {
    mnemonic: "Cc",
    stderr: { name: "stderr", uri: `file://${local}` },
    stdout: { name: "stdout", uri: `bytestream://x/blobs/${"a".repeat(64)}/9` },
  };
  const start = [
    event("started", { version: "9", command: "build" }),
    printed("early hush-hush\n"),
    event("commandLine", {
      arguments: [bytes("--client_env=MY_TOKEN=hush-hush"), bytes("--client_env=USER=ann")],
    }),
    Buffer.from("not an event"),
    printed("bad \xff byte, and hush"),
  ];
  const rest = [
    printed("-hush in halves\n"),
    event("action", failed, { case: "actionCompleted", value: { label: "//:a" } }),
    event("finished", { exitCode: { code: 1 }, failure: { message: bytes("it broke") } }),
    "end",
  ];
  expect(await publish(proxy, "one", start)).toEqual([1, 2, 3, 4, 5]);
  await proxy.child.until(() => relay.matching(/builds/).length > 0);
  isDown = false;
  await expect
    .poll(async () => (await (await service.fetch("builds/one/overview")).json()).state)
    .toBe("running");
  expect(await publish(proxy, "one", [start[4], ...rest], 5)).toEqual([5, 6, 7, 8, 9]);
  expect((await proxy.child.stop()).stderr).toMatch(/a build event was left out/);
  expect(await recorded("one")).toMatchObject({
    state: "failed",
    error: "it broke",
    provenance: { user: "ann" },
    log: "early <hidden>\nbad \ufffd byte, and <hidden> in halves\n",
    failures: [{ label: "//:a", excerpt: "", logs: [{ name: "stderr" }, { name: "stdout" }] }],
  });
  expect(JSON.stringify(await recorded("one"))).not.toMatch(/sha256|proxy's machine/);
});

it("records any command with its exit code and its commit, and so each execution and graph", async () => {
  const graph = { version: 1, jobs: [{ id: "job", command: ["sh", "-c", "exit 4"] }] };
  const cwd = folder({ "graph.json": JSON.stringify(graph) });
  const git = (...args) =>
    execFileSync("git", ["-c", "user.name=t", "-c", "user.email=t@t.test", ...args], {
      cwd,
      encoding: "utf8",
    }).trim();
  git("init", "-q", "-b", "topic");
  git("commit", "-q", "--allow-empty", "-m", "first");
  git("remote", "add", "origin", "https://me:hush@forge.test/acme/app.git");
  const expected = {
    user: "ben",
    repository: "forge.test/acme/app",
    branch: "topic",
    commit: git("rev-parse", "HEAD"),
  };
  const cli = (...args) =>
    service.cli(args, { cwd, env: { USER: "ben", GITHUB_ACTIONS: "", GITLAB_CI: "" } });

  const { code, stderr } = await cli("proxy", "--", "sh", "-c", "exit 3", "--token=hush-hush");
  const [, id] = /^edgecas: http:.*\/#\/default\/builds\/(\S+)$/m.exec(stderr);
  expect([code, await recorded(id)]).toMatchObject([
    3,
    { tool: "sh", exitCode: 3, provenance: { ...expected, command: "sh -c 'exit 3' --token=HIDDEN" } },
  ]);
  expect((await cli("builds", "--branch=topic", "--state=failed")).stdout).toMatch(
    new RegExp(`^${id} .* failed  sh -c .* ben  topic  \\w{8}\n$`),
  );

  await Promise.all([cli("run", "--", "true"), cli("graph", "graph.json")]);
  const { graphs } = await (await service.fetch(`graphs?commit=${expected.commit}`)).json();
  expect(graphs).toMatchObject([
    { state: "failed", provenance: { ...expected, command: "edgecas graph graph.json" } },
  ]);
  expect((await (await service.fetch("graphs?branch=other")).json()).graphs).toEqual([]);
  const titles = async (...filters) =>
    (await cli("executions", "--json", ...filters))
      .json()
      .items.map(({ title }) => title)
      .sort();
  expect([await titles("--user=ben"), await titles("--failed"), await titles("--user=ann")]).toEqual([
    ["sh -c exit 4", "true"],
    ["sh -c exit 4"],
    [],
  ]);
});

it.each(["off", " OFF\n", "false", "0"])(
  "records only the command where EDGECAS_PROVENANCE is %j",
  async (value) => {
    vi.stubEnv("EDGECAS_PROVENANCE", value).stubEnv("EDGECAS_BUILD_USER", "ben");
    onTestFinished(() => void vi.unstubAllEnvs());
    expect(await findProvenance(["make"])).toEqual({ command: "make" });
  },
);

it("passes a command's exit code on, with no link, where the token only reads", async () => {
  const reader = await service.as({ role: "read" });
  expect(await reader.cli(["proxy", "--", "true"])).toMatchObject({ code: 0, stderr: "" });
});
