// Many small files: beside BuildBox, beside an archive, and at ten times the number.
import { appendFileSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { atRest, checkSame, writeSmallFiles } from "./data.ts";
import { direct } from "./debian.ts";
import { casd, nginx } from "./peers.ts";
import { freePort, run } from "./processes.ts";
import { relayTo } from "./relay.ts";
import type { Options, Service } from "./service.ts";
import { type Side, sideBySide } from "./side-by-side.ts";

export async function smallFiles(service: Service, options: Options): Promise<void> {
  const { folder } = service;
  await using peer = await casd(folder());
  const sets = await filesByRound(folder, 10_000, options);
  async function* play(port: number, round: number) {
    const [remote, digestFile, copy] = [
      `--remote=http://127.0.0.1:${port}`,
      join(folder(), "digest"),
      folder(),
    ];
    const upload = [...direct("casupload"), remote, `--output-digest-file=${digestFile}`, sets[round]!];
    yield run(upload);
    yield run(upload);
    const digest = readFileSync(digestFile, "utf8");
    yield run([...direct("casdownload"), remote, `--root-digest=${digest}`, `--destination-dir=${copy}`]);
    await checkSame(sets[round]!, copy);
  }
  await sideBySide(
    { "10,000 files: up": 1, "up again": options.distant ? undefined : 1.2, "down, to an empty cache": 1 },
    [upAndDown("edgecas", service, sets), { name: "casupload, casdownload", port: peer.port, play }],
    options,
  );
}

export async function manyFiles(service: Service, options: Options): Promise<void> {
  const sides = [];
  for (const count of [100_000, 10_000])
    sides.push(upAndDown(`${count} files`, service, await filesByRound(service.folder, count, options)));
  await sideBySide({ up: 11, "up again": 11, "down, to an empty cache": 11 }, sides, options);
}

/** This project's own node_modules. Each round changes every file of one package, as a new version might. With `saved`, times and modes go along. */
export async function nodeModules(
  { port, folder, cli }: Service,
  options: Options & { saved?: boolean },
): Promise<void> {
  await using peer = await nginx(folder());
  const source = join(folder(), "node_modules");
  await run(["cp", "--archive", join(import.meta.dirname, "../node_modules"), source]);
  await atRest();
  const [writer, reader, copy] = [folder(), folder(), join(folder(), "node_modules")];
  const send = options.saved ? ["save", "modules", "node_modules", "-C", dirname(source)] : ["put", source];
  const fetch = (ref: string) =>
    options.saved ? ["restore", "modules", "-C", dirname(copy)] : ["get", ref, copy];
  const relayPort = await freePort();
  {
    using relay = await relayTo(port, { ownPort: relayPort });
    const { stdout } = await cli(send, { port: relay.port, cache: writer });
    await cli(fetch(stdout), { port: relay.port, cache: reader });
  }

  async function* ours(port: number, round: number) {
    for (const entry of readdirSync(join(source, "commander"), { recursive: true, withFileTypes: true }))
      if (entry.isFile()) appendFileSync(join(entry.parentPath, entry.name), "\n".repeat(round + 1));
    const up = await cli(send, { port, cache: writer });
    yield up;
    yield cli(fetch(up.stdout), { port, cache: reader });
    await checkSame(source, copy);
  }
  async function* theirs(port: number) {
    const [zstd, curl] = [direct("zstd").join(" "), `curl -sSf http://127.0.0.1:${port}/modules.tar.zst`];
    const unpacked = folder();
    yield run(["bash", "-o", "pipefail", "-c", `tar c . | ${zstd} -T0 | ${curl} -T -`], { cwd: source });
    yield run(["bash", "-o", "pipefail", "-c", `${curl} | ${zstd} -d | tar x`], { cwd: unpacked });
    await checkSame(source, unpacked);
    rmSync(unpacked, { recursive: true });
  }
  await sideBySide(
    { "node_modules, one package changed: up": 0.2, "down, where the old one is": 0.2 },
    [
      { name: "edgecas", port, relayPort, play: ours },
      { name: "tar, zstd, curl", port: peer.port, play: theirs },
    ],
    { ...options, distant: true },
  );
}

async function filesByRound(folder: () => string, count: number, { rounds }: Options): Promise<string[]> {
  const sets = Array.from({ length: rounds + 1 }, (_, round) =>
    writeSmallFiles(folder(), count, [count, round]),
  );
  await atRest();
  return sets;
}

function upAndDown(name: string, { port, folder, cli }: Service, sets: string[]): Side {
  async function* play(port: number, round: number) {
    const [client, copy] = [{ port, cache: folder() }, join(folder(), "copy")];
    const up = await cli(["put", sets[round]!], client);
    yield up;
    yield cli(["put", sets[round]!], client);
    yield cli(["get", up.stdout, copy], { ...client, cache: folder() });
    await checkSame(sets[round]!, copy);
  }
  return { name, port, play };
}
