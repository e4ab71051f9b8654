/**
 * A mark makes a blob a Git LFS object. One in the main scope keeps its blob for good. Any other is a cache entry like
 * the rest, and expires, unless the main scope takes it.
 */
import { toBinary } from "@bufbuild/protobuf";
import { type Digest, distinct, type Hash, parseHash } from "../../model/content/digest.ts";
import { EdgecasError } from "../../model/errors.ts";
import { ActionResultSchema } from "../../model/reapi.ts";
import { checkDatabaseRoom } from "../namespaces/database-room.ts";
import { beginCheck, noteEpoch } from "../namespaces/epochs.ts";
import type { Namespace } from "../namespaces/registry.ts";
import type { Store } from "../store/store.ts";
import { addRows, keysOnlyInScopes, permanentKeys, renewInScopes } from "./entry-rows.ts";
import { checkResults } from "./result-check.ts";
import { packResult } from "./stored-results.ts";
import { resultOfToolEntry } from "./tool-entries.ts";

const PREFIX = "lfs/";
const ATTEMPTS = 5;

/**
 * Marks those of these blobs that are whole, in a few calls however many they are, and throws if one is not. As with a
 * tag, the check counts only if no collection began, and no blob was removed, between it and the write.
 */
export async function markObjects(store: Store, digests: readonly Digest[], writer: string): Promise<void> {
  if (digests.length === 0) return;
  await checkDatabaseRoom(store, store.scope === "" ? "names" : "entries");
  const marks = distinct(digests).map((digest) => ({
    key: keyOf(digest),
    result: resultOfToolEntry({ type: "file", digest }),
  }));
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const checked = await beginCheck(store);
    const whole = await checkResults(
      store,
      marks.map(({ result }) => result),
      checked.epoch,
    );
    const rows = marks
      .filter(({ result }) => whole.has(result))
      .map(({ key, result }) => ({
        key,
        result: packResult(toBinary(ActionResultSchema, result)) as Uint8Array,
      }));
    const epoch = noteEpoch(store, await addRows(store, rows, writer, checked));
    if (epoch !== checked.epoch) continue;
    if (rows.length === marks.length) return;
    break;
  }
  throw new EdgecasError("unavailable", "a collection has overtaken this upload; push again");
}

/** Marks, for the main scope, those of these held blobs that only other scopes have marked. */
export async function takeMarks(store: Store, digests: readonly Digest[], writer: string): Promise<void> {
  if (digests.length === 0) return;
  const scoped = new Set(await keysOnlyInScopes(store, digests.map(keyOf)));
  await markObjects(
    store,
    digests.filter((digest) => scoped.has(keyOf(digest))),
    writer,
  );
}

/** A fetch is a use of the scopes' marks too. Without its mark, the main scope would not take an object after the merge. */
export async function renewMarks(where: Namespace, digests: readonly Digest[]): Promise<void> {
  if (digests.length > 0) await renewInScopes(where, digests.map(keyOf));
}

/** The objects of the main scope, by hash. */
export async function markedAfter(where: Namespace, after: string, limit: number): Promise<Hash[]> {
  return (await permanentKeys(where, PREFIX + after, limit)).map((key) =>
    parseHash(key.slice(PREFIX.length)),
  );
}

function keyOf({ hash }: Digest): string {
  return PREFIX + hash;
}
