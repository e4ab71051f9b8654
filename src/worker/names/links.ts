/** From any reference to a whole object, or to something inside a tree. */
import { checkNodeSize, type DataNode, decodeNode } from "../../model/artifacts/data-node.ts";
import {
  formatName,
  formatReference,
  type Link,
  linkRef,
  type Name,
  pathOf,
  type Reference,
  withinTag,
} from "../../model/artifacts/reference.ts";
import { snapshotOf } from "../../model/artifacts/snapshot.ts";
import { collect } from "../../model/bytes.ts";
import type { Digest, Hash } from "../../model/content/digest.ts";
import { EdgecasError, isEdgecasError } from "../../model/errors.ts";
import { imageNodeOf } from "../../model/images/image-node.ts";
import { checkLimit, limits } from "../../model/limits.ts";
import type { TagView } from "../../model/schemas/names.ts";
import type { Node } from "../../model/trees/directory.ts";
import { findBlob, readBlob } from "../store/blobs/read.ts";
import type { Store } from "../store/store.ts";
import { CompletenessCheck } from "../store/trees/completeness.ts";
import { resolveInTrees, type TreeReference } from "../store/trees/paths.ts";
import { readTags } from "./tag-rows.ts";
import { findTag } from "./tags.ts";

export async function readNodeBytes(store: Store, { hash }: Pick<Digest, "hash">): Promise<Uint8Array> {
  const location = await findBlob(store, hash);
  checkNodeSize(location);
  return collect(readBlob(store, location));
}

export async function readNode(
  store: Store,
  { hash }: Pick<Digest, "hash">,
): Promise<DataNode & { link: Link }> {
  const bytes = await readNodeBytes(store, { hash });
  const link = { type: "node", hash, size: bytes.length } as const;
  return { link, ...decodeNode({ digest: link, bytes }) };
}

type Pinned = Exclude<Reference, { type: "name" }>;
/** Gives what a name stands for. Any other reference stays as it is. */
export type Pin = (reference: Reference) => Promise<Pinned>;

/**
 * It reads each tag once, so that paths in one tag cannot come from two of its versions. Those that it is asked for
 * at the same time share a query.
 */
export function pinner(store: Store): Pin {
  const tags = new Map<string, Promise<TagView>>();
  let batch: { names: Name[]; found: Promise<Map<string, TagView>> } | undefined;
  const read = async (name: Name): Promise<TagView> => {
    const names = batch?.names ?? [];
    names.push(name);
    batch ??= {
      names,
      found: Promise.resolve().then(async () => {
        batch = undefined;
        const rows = names.length > 1 ? await readTags(store, names) : [];
        return new Map(rows.map((tag) => [formatName(tag), tag]));
      }),
    };
    return (await batch.found).get(formatName(name)) ?? alone(name);
  };
  // In turn, so that the first which is absent ends it.
  let last: Promise<unknown> = Promise.resolve();
  const alone = (name: Name): Promise<TagView> => {
    const found = last.then(() => findTag(store, name));
    last = found;
    return found;
  };
  return async (reference) => {
    if (reference.type !== "name") return reference;
    const tag = tags.get(formatName(reference)) ?? read(reference);
    tags.set(formatName(reference), tag);
    return withinTag(await tag, reference.path);
  };
}

/** What each reference names, in order. A snapshot stands for its tree. */
async function resolveAll(
  store: Store,
  references: readonly Reference[],
  pin = pinner(store),
): Promise<Node[]> {
  const treesOfSnapshots = new Map<Hash, Hash>();
  const inTrees: TreeReference[] = [];
  for (const pinned of await Promise.all(references.map(pin))) {
    if (pinned.type === "node") {
      const hash = treesOfSnapshots.get(pinned.hash) ?? (await treeOfSnapshot(store, pinned));
      treesOfSnapshots.set(pinned.hash, hash);
      inTrees.push({ type: "tree", hash, path: pathOf(pinned) });
    } else {
      inTrees.push(pinned as TreeReference);
    }
  }
  return resolveInTrees(store, inTrees);
}

export async function resolve(store: Store, reference: Reference): Promise<Node> {
  return (await resolveAll(store, [reference]))[0] as Node;
}

/** As `resolveAll`, for references in a request's body. */
export function resolveInputs(
  store: Store,
  references: readonly Reference[],
  owner: string,
  pin?: Pin,
): Promise<Node[]> {
  return asInput(owner, resolveAll(store, references, pin));
}

/** The objects that references in a request's body name, in order. Here a node stands for itself. */
export function linksTo(store: Store, references: readonly Reference[], owner: string): Promise<Link[]> {
  const isWholeNode = (pinned: Pinned): boolean => pinned.type === "node" && pinned.path.length === 0;
  const find = async (): Promise<Link[]> => {
    const all = await Promise.all(references.map(pinner(store)));
    const others = all.filter((pinned) => !isWholeNode(pinned));
    const found = (await resolveAll(store, others)).values();
    const links: Link[] = [];
    for (const [place, pinned] of all.entries()) {
      if (isWholeNode(pinned)) links.push((await readNode(store, pinned)).link);
      else links.push(linkOfEntry(references[place] as Reference, found.next().value as Node));
    }
    return links;
  };
  return asInput(owner, find());
}

export async function linkTo(store: Store, reference: Reference, owner: string): Promise<Link> {
  return (await linksTo(store, [reference], owner))[0] as Link;
}

function linkOfEntry(reference: Reference, entry: Node): Link {
  if (entry.type !== "symlink") return { type: entry.type === "file" ? "blob" : "tree", ...entry.digest };
  throw new EdgecasError("invalid_reference", `${formatReference(reference)} is a symlink, not an object`);
}

/** Throws unless the objects are there, with what they reach through those nodes that `enter` chooses. Renews all of it. */
export async function checkLinks(
  store: Store,
  links: readonly Link[],
  owner: string,
  enter: (node: Link) => boolean | Promise<boolean>,
): Promise<void> {
  const check = new CompletenessCheck(store, owner);
  const queue = new Map(links.map((link) => [linkRef(link), link]));
  for (const link of queue.values()) {
    await (link.type === "tree" ? check.addTree(link) : check.addFiles([link]));
    if (link.type !== "node" || !(await enter(link))) continue;
    const node = await asInput(owner, readNode(store, link));
    snapshotOf(node);
    for (const farther of node.links) if (!queue.has(linkRef(farther))) queue.set(linkRef(farther), farther);
    checkLimit(queue.size, limits.reachedObjects, `the number of objects that ${owner} reaches`);
  }
  await check.finish();
}

async function treeOfSnapshot(store: Store, reference: Pinned): Promise<Hash> {
  const node = await readNode(store, reference);
  const snapshot = snapshotOf(node);
  if (snapshot) return snapshot.tree.hash;
  if (imageNodeOf(node)) {
    throw new EdgecasError(
      "invalid_reference",
      `${linkRef(reference)} is an image, not a folder; "edgecas run --rootfs" takes it, and "edgecas image import" stores its files as a tree`,
    );
  }
  throw new EdgecasError(
    "invalid_reference",
    `${linkRef(reference)} is no snapshot, so it has no files; "edgecas node show" shows it`,
  );
}

/** Gives absent content the error of a request that refers to it. */
export async function asInput<T>(owner: string, work: Promise<T>): Promise<T> {
  try {
    return await work;
  } catch (error) {
    if (!isEdgecasError(error, "not_found")) throw error;
    if (!error.details.missing) throw new EdgecasError("invalid_reference", `${owner}: ${error.message}`);
    throw new EdgecasError("missing_blobs", `${owner}: ${error.message}; upload it first`, error.details);
  }
}
