/** A blob or a tree under a key: all that most build tools need of the action cache. */
import { create } from "@bufbuild/protobuf";
import type { Digest } from "../../model/content/digest.ts";
import { parseKey } from "../../model/names.ts";
import {
  type ActionResult,
  ActionResultSchema,
  fromDigestMessage,
  toDigestMessage,
} from "../../model/reapi.ts";
import type { FileCacheKind } from "../../model/tools/registry.ts";
import type { Checked } from "../namespaces/epochs.ts";
import type { Store } from "../store/store.ts";
import { type CacheEntry, getEntry, putEntry } from "./action-cache.ts";
import { newestKeys } from "./entry-rows.ts";

/** Each has keys of its own, as have the marks of `lfs-marks.ts`. */
export type Kind = FileCacheKind | "object" | "oci" | "remote" | "saved";

export interface ToolEntry {
  type: "file" | "directory";
  digest: Digest;
  /** What a tool wants back with its file. */
  notes?: Record<string, string>;
}

const CANDIDATES = 10;

export function entryKeyOf(kind: Kind, key: string): string {
  return `${kind}/${parseKey(key)}`;
}

export async function putToolEntry(
  store: Store,
  kind: Kind,
  key: string,
  entry: ToolEntry,
  { writer, ...options }: { writer: string; ifAbsent?: boolean; checked?: Checked | undefined },
): Promise<void> {
  await putEntry(store, entryKeyOf(kind, key), resultOfToolEntry(entry), {
    writer: { kind: "client", name: writer },
    ...options,
  });
}

export async function getToolEntry(
  store: Store,
  kind: Kind,
  key: string,
): Promise<(ToolEntry & { writtenAt: number }) | undefined> {
  const entry = await getEntry(store, entryKeyOf(kind, key));
  return entry && { ...toolEntryOf(entry), writtenAt: entry.writtenAt };
}

/** The newest whole entry whose key starts with `prefix`, from the caller's own scope if that has one. */
export async function findByPrefix(
  store: Store,
  kind: Kind,
  prefix: string,
): Promise<(ToolEntry & { key: string }) | undefined> {
  for (const key of await newestKeys(store, entryKeyOf(kind, prefix), CANDIDATES)) {
    const entry = await getEntry(store, key);
    if (entry) return { ...toolEntryOf(entry), key: key.slice(kind.length + 1) };
  }
  return undefined;
}

export function resultOfToolEntry({ type, digest, notes = {} }: ToolEntry): ActionResult {
  const properties = Object.entries(notes).map(([name, value]) => ({ name, value }));
  return create(
    ActionResultSchema,
    type === "file"
      ? {
          outputFiles: [{ path: "payload", digest: toDigestMessage(digest), nodeProperties: { properties } }],
        }
      : { outputDirectories: [{ rootDirectoryDigest: toDigestMessage(digest) }] },
  );
}

export function toolEntryOf({ result: { outputFiles, outputDirectories } }: CacheEntry): ToolEntry {
  const [file] = outputFiles;
  return {
    type: file ? "file" : "directory",
    digest: fromDigestMessage(
      file ? file.digest : outputDirectories[0]?.rootDirectoryDigest,
      "a cache entry",
      "storage_fault",
    ),
    notes: Object.fromEntries(
      (file?.nodeProperties?.properties ?? []).map(({ name, value }) => [name, value]),
    ),
  };
}
