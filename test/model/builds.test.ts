import { gzipSync } from "node:zlib";
import { expect, it } from "vitest";
import { summaryLines, summaryMarkdown } from "../../src/cli/build-summary.ts";
import { combined, provenanceIn } from "../../src/model/builds/provenance.ts";
import { Secrets } from "../../src/model/builds/secrets.ts";
import { chain } from "../../src/model/bytes.ts";
import { provenance } from "../../src/model/schemas/provenance.ts";
import { plainText, settled } from "../../src/model/text/terminal.ts";
import { readProfile } from "../../src/proxy/builds/profile.ts";
import { readTestXml } from "../../src/proxy/builds/test-xml.ts";

const inPieces = (bytes, size = 7) =>
  chain(
    Array.from({ length: Math.ceil(bytes.length / size) }, (_, i) =>
      bytes.subarray(i * size, (i + 1) * size),
    ),
  );

it.each([
  [
    "bazel test //... --remote_header=Authorization=Bearer_hush123",
    "bazel test //... --remote_header=Authorization=HIDDEN",
  ],
  ["bazel test --bes_header x-key=hush123 //a", "bazel test --bes_header x-key=HIDDEN //a"],
  ["bazel test --test_env=A=hush123 --action_env=PATH", "bazel test --test_env=A=HIDDEN --action_env=PATH"],
  [
    "bazel build --define=API_KEY=hush123 --define=mode=fast",
    "bazel build --define=API_KEY=HIDDEN --define=mode=fast",
  ],
  ["turbo run build --token hush123 --filter web", "turbo run build --token HIDDEN --filter web"],
  ["env NPM_TOKEN=hush123 make -j8", "env 'NPM_TOKEN=HIDDEN' make -j8"],
  ["gradle -PrepoPassword=hush123 build", "gradle -PrepoPassword=HIDDEN build"],
  [
    "tool https://me:hush@123@host/a https://host/b?sig=hush123",
    "tool https://HIDDEN@host/a 'https://host/b?HIDDEN'",
  ],
  [
    "bazel build --credential_helper=%workspace%/h --keep_going //auth:token",
    "bazel build --credential_helper=%workspace%/h --keep_going //auth:token",
  ],
])("records %s without its secret", (command, recorded) => {
  expect(new Secrets().learnCommand(command.split(" "))).toBe(recorded);
});

it("hides a secret inside a shell's script", () => {
  const script = `curl -H "Authorization: Bearer hush123" x; DB_PASSWORD=hush456 bazel test --remote_header=a=hush789 //...`;
  expect(new Secrets().learnCommand(["sh", "-c", script])).not.toMatch(/hush/);
});

it("hides in a log what it has seen in variables and options, and what has the form of one", () => {
  const secrets = new Secrets();
  const variables = {
    DEPLOY_KEY: "line-one\nline.two+",
    SSH_AUTH_SOCK: "/tmp/ssh/agent",
    PASSED: "r4nd0m-v4lu3-x",
    HOME: "/home/me",
  };
  secrets.learnVariables(variables);
  secrets.learnCommand(["--remote_header=Authorization=Bearer abc.def.ghi", "--repo_env=PASSED"], variables);
  const log = [
    "sent abc.def.ghi, line.two+ and r4nd0m-v4lu3-x from /home/me by /tmp/ssh/agent",
    "  'build' options: --remote_cache_header=x=unseen one --keep_going",
    "  exec env - \\",
    "    OTHER='unseen two' \\",
    "fetching https://me:unseen@host/file?X-Amz-Signature=unseen failed",
  ];
  expect(secrets.hide(log.join("\n")).split("\n")).toEqual([
    "sent <hidden>, <hidden> and <hidden> from /home/me by /tmp/ssh/agent",
    "  'build' options: --remote_cache_header=x=<hidden> --keep_going",
    "  exec env - \\",
    "    OTHER=<hidden> \\",
    "fetching https://<hidden>@host/file?<hidden> failed",
  ]);
});

it("names a repository alike by any address, and keeps only what the service takes", () => {
  const addresses = [
    "https://ci:p@ss@github.com/acme/app.git",
    "git@github.com:acme/app.git",
    "ssh://git@github.com:22/acme/app/",
    "github.com/acme/app",
  ];
  expect(new Set(addresses.map((repository) => combined({ repository }).repository))).toEqual(
    new Set(["github.com/acme/app"]),
  );
  const odd = combined(
    { commit: "HEAD", job: "javascript:alert(1)", branch: "\ud800".repeat(400), user: " " },
    { job: "https://u:p@ci.test/1?key=k#step" },
  );
  expect(provenance.parse(odd)).toEqual({
    branch: `${"\ufffd".repeat(299)}…`,
    job: "https://ci.test/1#step",
  });
});

it("reads a pull request's job from GitHub's variables, and lets ours win", () => {
  const github = {
    GITHUB_ACTIONS: "true",
    GITHUB_REPOSITORY: "acme/app",
    GITHUB_RUN_ID: "7",
    GITHUB_SHA: "ABCDEF012",
    GITHUB_ACTOR: "someone",
  };
  expect(
    provenanceIn({
      ...github,
      USER: "runner",
      GITHUB_HEAD_REF: "fix",
      GITHUB_REF_NAME: "1/merge",
      EDGECAS_BUILD_USER: "nightly",
    }),
  ).toEqual({
    user: "nightly",
    repository: "github.com/acme/app",
    branch: "fix",
    commit: "abcdef012",
    job: "https://github.com/acme/app/actions/runs/7/attempts/1",
  });
});

it("leaves of a log what a terminal would, with its colours", () => {
  const log =
    "\x1b[32mINFO\x1b[0m one\r\n[1 / 2] a\n    b\n\r\x1b[1A\x1b[K\r\x1b[1A\x1b[K10%\r99%\n\x1b]0;title\x07\x1b[?25ldone\r";
  expect([settled(log), plainText(log)]).toEqual([
    "\x1b[32mINFO\x1b[0m one\n99%\ndone",
    "INFO one\n99%\ndone",
  ]);
});

it("takes a megabyte of returns as one", () => {
  expect(settled(`gone${"\r".repeat(1e6)}kept\r\r\n`)).toBe("kept\n");
});

const XML = `<?xml version="1.0"?><!DOCTYPE a [<!ENTITY file SYSTEM "file:///etc/hostname">]>\r
<testsuites><testsuite><testcase name="ok" classname="S"/><testcase name="skip"><skipped/></testcase>
<testcase name="é" classname="S" time="0.25"><failure message="1 &lt; 2"><![CDATA[a.cc:3\n1 < 2]]></failure><error message="again">&file;</error></testcase>
<testcase name="cut"><failure message="half`;

it.each([
  ["UTF-8", Buffer.from(XML)],
  ["UTF-8 with a BOM", Buffer.from(`\ufeff${XML}`)],
  ["UTF-16", Buffer.from(`\ufeff${XML}`, "utf16le")],
])("reads the failed cases of half a test.xml in %s", async (_, bytes) => {
  expect(await readTestXml(inPieces(bytes))).toEqual({
    cases: [{ name: "S.é", message: "a.cc:3\n1 < 2\nagain\n&file;", ms: 250 }],
    caseCounts: { all: 4, failed: 1 },
  });
});

it("reads the critical path and the slowest actions of a profile, and fails on a damaged one", async () => {
  const event = (cat, name, ts, dur) => `    ${JSON.stringify({ cat, name, ph: "X", ts, dur })},\n`;
  const events = [
    event("critical path component", "action 'Linking a'", 9000, 2000),
    event("critical path component", "action 'Compiling a'", 0, 9000),
    event("action processing", "Linking a", 9000, 2000),
    event("general information", "other", 0, 99_000),
    event("action processing", "Compiling a", 0, 9000),
    event("action processing", null, 0, 1),
  ];
  const zipped = gzipSync(`{"traceEvents":[\n${events.join("")}]}`);
  const steps = [
    { name: "Compiling a", ms: 9 },
    { name: "Linking a", ms: 2 },
  ];
  expect(await readProfile(inPieces(zipped), true)).toEqual({ slowest: steps, criticalPath: steps });
  await expect(readProfile(inPieces(zipped.subarray(0, 60)), true)).rejects.toThrow();
});

it("keeps a build's words out of a summary's markup", () => {
  const failure = {
    label: "//:`a`\n# b",
    outcome: "failed",
    step: "attempt 1",
    message: "",
    logs: [],
    cases: [],
    excerpt: "\x1b[31m```\n<img src=x>",
  };
  const build = {
    tool: "bazel",
    state: "failed",
    exitCode: 3,
    startedAt: 0,
    endedAt: 1000,
    counts: { hit: 0, miss: 0, executed: 0, failed: 0, stored: 0 },
    provenance: { user: "@all" },
    failures: [failure],
  };
  expect(summaryMarkdown([[build, "https://x.test/"]]).join("\n")).toContain(
    "- Who: `@all`\n\n#### failed: `` //:`a` # b ``, `attempt 1`\n\n````text\n```\n<img src=x>\n````\n",
  );
  expect(summaryLines(build, "").slice(-3)).toEqual([
    "FAILED //:`a` # b (attempt 1)",
    "    ```",
    "    <img src=x>",
  ]);
});

it("keeps the summary of many red builds within the 1 MiB that GitHub takes, and links to each", () => {
  const cases = Array(20).fill({ name: "Sums.Carry", message: "é".repeat(500) });
  const failure = { label: "//:a", outcome: "failed", step: "", message: "", logs: [], cases, excerpt: "" };
  const build = {
    tool: "bazel",
    state: "failed",
    startedAt: 0,
    endedAt: 0,
    counts: { hit: 0, miss: 0, executed: 0, failed: 0, stored: 0 },
    failures: Array(20).fill(failure),
  };
  const text = summaryMarkdown(Array(5).fill([build, "https://x.test/"])).join("\n");
  expect(Buffer.byteLength(text)).toBeLessThan(1024 * 1024);
  expect([/Open the build/g, /^#### failed/gm, /no room/g].map((each) => text.match(each).length)).toEqual([
    5, 20, 4,
  ]);
});
