/**
 * What the registry keeps in the action cache, where it expires and follows branch scopes: build caches, the
 * referrers that need no tag, and the marks of deleted manifests.
 */
import { create } from "@bufbuild/protobuf";
import type { Name } from "../../model/artifacts/reference.ts";
import { type Blob, type Digest, EMPTY, type Hash } from "../../model/content/digest.ts";
import { ActionResultSchema, toDigestMessage } from "../../model/reapi.ts";
import { encodeDirectory } from "../../model/trees/directory.ts";
import { putEntry } from "../cache/action-cache.ts";
import { keysAfter } from "../cache/entry-rows.ts";
import { removeOwnEntry } from "../cache/removal.ts";
import { entryKeyOf, getToolEntry, putToolEntry } from "../cache/tool-entries.ts";
import { beginCheck, type Checked } from "../namespaces/epochs.ts";
import type { Store } from "../store/store.ts";

const KIND = "oci";

/** An entry names its image's parts through this folder, so its row is as small for 5,000 layers as for one. */
export function folderOf(parts: readonly Digest[]): Blob {
  return encodeDirectory(
    parts.map((digest) => ({ type: "file", name: digest.hash, digest, executable: false })),
  );
}

/** The caller has stored the manifest and the folder of its parts, and has checked those. */
export async function putImageEntry(
  store: Store,
  writer: string,
  name: Name,
  { manifest, folder, checked }: { manifest: Digest; folder: Digest; checked: Checked },
): Promise<void> {
  const result = create(ActionResultSchema, {
    outputFiles: [{ path: "payload", digest: toDigestMessage(manifest) }],
    outputDirectories: [{ path: "parts", rootDirectoryDigest: toDigestMessage(folder) }],
  });
  await putEntry(store, entryKeyOf(KIND, keyOf(name)), result, {
    writer: { kind: "client", name: writer },
    checked,
  });
}

/** Its manifest, while all that this reaches is there. */
export async function findImageEntry(store: Store, name: Name): Promise<Hash | undefined> {
  return (await getToolEntry(store, KIND, keyOf(name)))?.digest.hash;
}

/** Says whether the caller's own scope had it. */
export function removeImageEntry(store: Store, actor: string, name: Name): Promise<boolean> {
  return removeOwnEntry(store, actor, entryKeyOf(KIND, keyOf(name)));
}

/** A page of the tags that start with `name`'s, of the entries that the caller sees. `after` is what follows that start. */
export async function listImageEntries(
  store: Store,
  name: Name,
  page: { after: string; limit: number },
): Promise<string[]> {
  const keys = await keysAfter(store, entryKeyOf(KIND, keyOf(name)), page);
  return keys.map((key) => key.slice(key.indexOf(":") + 1));
}

export async function isMarkedDeleted(store: Store, repository: string, hash: Hash): Promise<boolean> {
  return (await getToolEntry(store, KIND, `${repository}@${hash}`))?.notes?.deleted === "true";
}

/** A mark is taken back by another, since a scope can hide the main scope's entry but not remove it. */
export async function markDeleted(
  store: Store,
  writer: string,
  { repository, hash, deleted }: { repository: string; hash: Hash; deleted: boolean },
): Promise<void> {
  const mark = { type: "file", digest: EMPTY, notes: { deleted: String(deleted) } } as const;
  await putToolEntry(store, KIND, `${repository}@${hash}`, mark, {
    writer,
    checked: await beginCheck(store),
  });
}

function keyOf(name: Name): string {
  return `${name.package}:${name.tag}`;
}
