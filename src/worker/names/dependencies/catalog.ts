/** The releases that a namespace holds, as one request sees them. Each method takes a few calls for a thousand of them. */
import {
  declaredIn,
  formatPackage,
  type PackageName,
  type Release,
  type Requirement,
} from "../../../model/artifacts/dependencies.ts";
import { formatName } from "../../../model/artifacts/reference.ts";
import { batchesOf } from "../../../model/batches.ts";
import { parseHash } from "../../../model/content/digest.ts";
import { checkLimit, limits } from "../../../model/limits.ts";
import { HOUR } from "../../../model/units.ts";
import type { Env } from "../../env.ts";
import { bestEffort } from "../../platform/background.ts";
import { callObject } from "../../platform/faults.ts";
import type { Store } from "../../store/store.ts";
import { readTags, tagNamesOf, tagsPointingTo } from "../tag-rows.ts";
import { type Described, packageOf } from "./describe.ts";
import type { Indexed, PackageIndex } from "./package-index.ts";
import { admitted } from "./ranges.ts";

/** Far longer than from a package's entry in the index to its tag. */
const UNTAGGED_MS = HOUR;

/** Each comes with its metadata, which is mostly of no use here. */
const TAGS_AT_ONCE = 1000;

export interface PackageStore extends Store {
  readonly packages: Env["PACKAGES"];
}

export interface Held extends Release {
  /** These two are known once it has been opened. A tag also goes by its file's name, and a file by its tags. */
  requirements?: Requirement[];
  aliases: (PackageName & { version: string })[];
}

export function callIndex<T>(
  { packages, namespace }: PackageStore,
  call: (index: DurableObjectStub<PackageIndex>) => Promise<T>,
): Promise<T> {
  return callObject(packages, namespace, call);
}

export async function addToIndex(store: PackageStore, releases: Described[]): Promise<void> {
  if (releases.length > 0) await callIndex(store, (index) => index.add(releases));
}

export class Catalog {
  readonly #store: PackageStore;
  /** By package, and then by version. */
  readonly #known = new Map<string, Map<string, Held>>();
  readonly #matches = new Map<string, Held[] | undefined>();
  #size = 0;

  constructor(store: PackageStore) {
    this.#store = store;
  }

  /** Finds the versions of these packages. */
  async load(names: readonly PackageName[]): Promise<void> {
    const fresh: PackageName[] = [];
    for (const { ecosystem, name } of names) {
      if (this.#known.has(formatPackage({ ecosystem, name }))) continue;
      this.#known.set(formatPackage({ ecosystem, name }), new Map());
      fresh.push({ ecosystem, name });
    }
    const { tags = [], files = [] } = Object.groupBy(fresh, ({ ecosystem }) =>
      ecosystem === "tag" ? "tags" : "files",
    );
    await Promise.all([tags.length > 0 && this.#loadTags(tags), files.length > 0 && this.#loadFiles(files)]);
  }

  /** Of a package that is loaded, the best first: what was tagged here goes before what was pulled. Nothing for a malformed range. */
  matching(requirement: Requirement): Held[] | undefined {
    const key = `${formatPackage(requirement)} ${requirement.range}`;
    if (!this.#matches.has(key)) {
      const versions = this.#known.get(formatPackage(requirement)) ?? new Map<string, Held>();
      const found = admitted(requirement, [...versions.keys()])?.flatMap(
        (version) => versions.get(version) ?? [],
      );
      this.#matches.set(
        key,
        found?.sort((a, b) => Number(isPulled(a)) - Number(isPulled(b))),
      );
    }
    return this.#matches.get(key);
  }

  /** Reads what these releases need. */
  async open(releases: readonly Held[]): Promise<void> {
    const closed = releases.filter(({ requirements }) => !requirements);
    const own = closed.filter(({ ecosystem }) => ecosystem === "tag");
    const declared = new Map<Held, Requirement[]>();
    for (const batch of batchesOf(own, { count: TAGS_AT_ONCE })) {
      const names = batch.map(({ name, version }) => ({ package: name, tag: version }));
      const tags = new Map((await readTags(this.#store, names)).map((tag) => [formatName(tag), tag]));
      for (const release of batch) {
        const tag = tags.get(release.id);
        const requirements = declaredIn(tag?.metadata ?? {});
        this.#count(requirements.length);
        declared.set(release, requirements);
        release.files = tag ? [{ ref: tag.ref, fileName: tag.fileName, tag: release.id }] : [];
        release.aliases = [packageOf(tag?.detected) ?? []].flat();
      }
    }
    const withFile = closed.filter(({ ecosystem, aliases }) => ecosystem !== "tag" || aliases.length > 0);
    const refs = withFile.flatMap(({ files }) => files[0]?.ref ?? []);
    const ofFiles =
      refs.length > 0 ? await callIndex(this.#store, async (index) => index.requirementsOf(refs)) : undefined;
    for (const release of closed) {
      const ofFile = ofFiles?.get(release.files[0]?.ref ?? "") ?? [];
      this.#count(ofFile.length);
      release.requirements = [...ofFile, ...(declared.get(release) ?? [])];
    }
  }

  /** The releases that name any of these packages, or once did. */
  async dependentsOf(names: readonly PackageName[]): Promise<Held[]> {
    const plain = names.map(({ ecosystem, name }) => ({ ecosystem, name }));
    const rows = await callIndex(this.#store, async (index) => index.dependentsOf(plain));
    await this.load(rows.map((row) => nameOf(row.package)));
    const heldFor = (row: Indexed): Held | undefined => this.#known.get(row.package)?.get(row.version);
    await this.#forget(rows.filter((row) => row.source.includes("@") && !heldFor(row)));
    return [...new Set(rows.flatMap((row) => heldFor(row) ?? []))];
  }

  async #loadTags(names: PackageName[]): Promise<void> {
    const tags = await tagNamesOf(
      this.#store,
      names.map(({ name }) => name),
      limits.graphVersions + 1,
    );
    checkLimit(tags.length, limits.graphVersions, "the number of versions on one level of the graph");
    for (const tag of tags) this.#release(tag.package, tag.tag);
  }

  async #loadFiles(names: PackageName[]): Promise<void> {
    const store = this.#store;
    const rows = await callIndex(store, async (index) => index.releasesOf(names));
    if (rows.length === 0) return;
    const pulled = rows.filter((row) => row.pulled).map(({ source }) => parseHash(source));
    const [tags, answers] = await Promise.all([
      tagsPointingTo(
        store,
        rows.map(({ source }) => source),
      ),
      // Being asked about is no use of a blob.
      store.index.byHash(pulled, async (shard, hashes) => shard.missing(hashes, true)),
    ]);
    const expired = new Set(answers.flatMap(({ missing }) => missing));
    const byRef = Map.groupBy(tags, ({ ref }) => ref);
    const isThere = (row: Indexed): boolean =>
      byRef.has(row.source) || (row.pulled !== null && !expired.has(parseHash(row.source)));
    const taggedFirst = rows
      .filter(isThere)
      .sort((a, b) => Number(byRef.has(b.source)) - Number(byRef.has(a.source)));
    for (const { source: ref, pulled: origin, ...row } of taggedFirst) {
      const release = this.#release(row.package, row.version);
      const named = byRef.get(ref) ?? [];
      const [tag] = named;
      const fileName = named.find((other) => other.fileName !== null)?.fileName ?? origin?.fileName ?? null;
      // One file stands for a version, but for the wheels of other platforms.
      const isFurtherWheel =
        release.ecosystem === "pypi" &&
        isPulled(release) === !tag &&
        !release.files.some((file) => file.fileName === fileName);
      if (release.files.length > 0 && !isFurtherWheel) continue;
      release.files.push({
        ref,
        fileName,
        ...(tag ? { tag: formatName(tag) } : origin?.url && { url: origin.url }),
      });
      release.aliases.push(
        ...named.map((other) => ({ ecosystem: "tag" as const, name: other.package, version: other.tag })),
      );
    }
    await this.#forget(rows.filter((row) => !isThere(row)));
  }

  #release(label: string, version: string): Held {
    const versions = this.#known.get(label) as Map<string, Held>;
    const release = versions.get(version) ?? {
      ...nameOf(label),
      id: `${label}@${version}`,
      version,
      files: [],
      aliases: [],
    };
    versions.set(version, release);
    this.#count(1);
    return release;
  }

  #count(items: number): void {
    checkLimit(
      (this.#size += items),
      2 * limits.graphVersions,
      "the number of versions and dependencies that the graph touches",
    );
  }

  async #forget(rows: Indexed[]): Promise<void> {
    const before = Date.now() - UNTAGGED_MS;
    const sources = rows.filter(({ addedAt }) => addedAt < before).map(({ source }) => source);
    if (sources.length === 0) return;
    await bestEffort(
      "tidying the index of packages",
      callIndex(this.#store, (index) => index.forget(sources.slice(0, 1000), before)),
    );
  }
}

function isPulled({ ecosystem, files }: Release): boolean {
  return ecosystem !== "tag" && files[0]?.tag === undefined;
}

function nameOf(label: string): PackageName {
  const [, ecosystem = "tag", name = ""] = /^(?:(npm|pypi):)?(.*)$/s.exec(label) ?? [];
  return { ecosystem: ecosystem as PackageName["ecosystem"], name };
}
