// Builds that are all hits. A far one is on a new machine: its time includes the start and the end of its proxy.
import { readFileSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { bazelWorkspace, chainOf, type Package, proxyTo, WIDE } from "./bazel.ts";
import { currentBazelIn } from "./current-bazel.ts";
import { direct, inRoot } from "./debian.ts";
import { casd, justbuild, nginx } from "./peers.ts";
import { run, type Variables } from "./processes.ts";
import { type Benchmark, EDGECAS, type Options, type Service } from "./service.ts";
import { type Side, sideBySide, type Timed } from "./side-by-side.ts";

const HIT = "remote cache hit";
const OFF = { EDGECAS_FETCH_AHEAD: "off" };

function side(
  name: string,
  port: number | undefined,
  play: (port: number, round: number) => Promise<Timed>,
): Side {
  return {
    name,
    port,
    async *play(...turn) {
      yield play(...turn);
    },
  };
}

function far(label: string, target: number, rules: Package): Benchmark {
  return async (service, options) => {
    await using workspace = bazelWorkspace(service, rules);
    await using peer = await justbuild(service.folder());
    for (const remote of [service.settings(), peer.port]) await workspace.build(remote, "far", "remote");
    await sideBySide(
      { [label]: target },
      [
        side("edgecas", service.port, (port) => workspace.build(service.settings({ port }), "far", HIT)),
        side("justbuild execute", peer.port, (port) => workspace.build(port, "far", HIT)),
      ],
      { ...options, distant: true },
    );
  };
}

export const farChain = far("a chain of 40 hits", 0.5, chainOf(40));
export const farWide = far("201 independent hits", 0.6, WIDE);

/** Each round has actions of its own, and its command finds the list of the round before. */
export async function farUnmatched(service: Service, options: Options): Promise<void> {
  await using workspace = bazelWorkspace(service);
  await workspace.build(service.settings(), "earlier", "remote");
  for (let round = 0; round <= options.rounds; round++)
    await workspace.build({ ...service.settings(), ...OFF }, round, "remote");
  const hits = (name: string, more: Variables) =>
    side(name, service.port, (port, round) =>
      workspace.build({ ...service.settings({ port }), ...more }, round, HIT),
    );
  await sideBySide(
    { "201 hits, none of them on the list": 1.05 },
    [hits("edgecas", {}), hits("with fetching ahead off", OFF)],
    { ...options, distant: true },
  );
}

/** The proxy keeps running, and its disk cache is warm. */
export async function nearHits(service: Service, options: Options): Promise<void> {
  await using workspace = bazelWorkspace(service);
  await using peer = await justbuild(service.folder());
  await using proxy = await proxyTo(service);
  for (const { port } of [proxy, peer]) await workspace.build(port, "near", "remote");
  const hits = (name: string, port: number) =>
    side(name, undefined, () => workspace.build(port, "near", HIT));
  await sideBySide(
    { "201 hits on one machine": 1.1 },
    [hits("edgecas", proxy.port), hits("justbuild execute", peer.port)],
    options,
  );
}

export async function farCcache(service: Service, options: Options): Promise<void> {
  const [cwd, files] = [service.folder(), 200];
  await using peer = await nginx(service.folder());
  const objects = Array.from({ length: files }, (_, index) => `${index}.o`);
  for (const [index] of objects.entries())
    writeFileSync(
      join(cwd, `${index}.c`),
      `#include <stdio.h>\nint f${index}(void) { return puts("${index}"); }\n`,
    );
  writeFileSync(join(cwd, "Makefile"), `all: ${objects.join(" ")}\n%.o: %.c\n\t@ccache gcc -c $< -o $@\n`);

  const make = async (prefix: string[], variables: Variables, hits = files): Promise<Timed> => {
    for (const name of objects) rmSync(join(cwd, name), { force: true });
    const env = { ...variables, CCACHE_DIR: service.folder() };
    const { ms } = await run([...prefix, ...inRoot("make"), "-j2"], { cwd, env });
    const { stdout } = await run([...inRoot("ccache"), "--print-stats"], { cwd, env });
    if (!new RegExp(`^remote_storage_hit\\s+${hits}$`, "m").test(stdout))
      throw new Error(`not ${hits} hits:\n${stdout}`);
    return { ms };
  };
  const ours = (port: number, hits?: number) =>
    make([...EDGECAS, "proxy", "--"], service.settings({ port }), hits);
  const theirs = (port: number, hits?: number) =>
    make([], { CCACHE_REMOTE_STORAGE: `http://127.0.0.1:${port}|layout=flat|connect-timeout=1000` }, hits);
  await ours(service.port, 0);
  await theirs(peer.port, 0);
  await sideBySide(
    { "200 ccache hits under make -j2": 0.3 },
    [side("edgecas", service.port, (port) => ours(port)), side("nginx", peer.port, (port) => theirs(port))],
    { ...options, distant: true },
  );
}

const TREE_RULE = `def _tree(ctx):
    out = ctx.actions.declare_directory("files")
    ctx.actions.run_shell(outputs = [out], command = """cd %s
for folder in {1..200}; do
  mkdir $folder
  for file in {1..100}; do printf '%%1000s' "$folder $file" > $folder/$file; done
done""" % out.path)
    return [DefaultInfo(files = depset([out]))]

tree = rule(implementation = _tree)
`;

/** One hit, whose output is a folder of 20,000 files of 1 KB. */
export async function treeArtifact(service: Service, options: Options): Promise<void> {
  const cwd = service.folder();
  const sources = {
    "MODULE.bazel": "",
    "tree.bzl": TREE_RULE,
    BUILD: 'load(":tree.bzl", "tree")\ntree(name = "tree")\n',
  };
  for (const [name, text] of Object.entries(sources)) writeFileSync(join(cwd, name), text);
  await using bazel = await currentBazelIn(cwd, service);
  await using peer = await casd(service.folder());
  const build = async (port: number, outcome = HIT): Promise<Timed> => {
    const remote = [`--remote_cache=grpc://127.0.0.1:${port}`, "--remote_download_outputs=all"];
    const timed = await bazel.fromClean(["build", "--spawn_strategy=local", ...remote, "//:tree"], outcome);
    if (!readFileSync(join(cwd, "bazel-bin/files/200/100"), "utf8").endsWith(" 200 100"))
      throw new Error("a file differs");
    return timed;
  };
  {
    await using proxy = await proxyTo(service);
    for (const { port } of [proxy, peer]) await build(port, "local");
  }
  // casd gives no hit without the listings of the subfolders, which Bazel does not upload.
  const files = realpathSync(join(cwd, "bazel-bin/files"));
  await run([...direct("casupload"), `--remote=http://127.0.0.1:${peer.port}`, files]);
  const ours = async () => {
    await using proxy = await proxyTo(service);
    return await build(proxy.port);
  };
  await sideBySide(
    { "a folder of 20,000 files, through a new proxy": 1 },
    [side("edgecas", undefined, ours), side("buildbox-casd", undefined, () => build(peer.port))],
    options,
  );
}
