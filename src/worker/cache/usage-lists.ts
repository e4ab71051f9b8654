/**
 * Usage lists: the keys that recent builds used, by which a proxy fetches ahead. A list is a blob, which nothing
 * keeps alive but its use, and `UsageIndex` finds it.
 */
import { collect } from "../../model/bytes.ts";
import { blobOf } from "../../model/content/hashing.ts";
import { EdgecasError } from "../../model/errors.ts";
import { limits } from "../../model/limits.ts";
import type { ListQuery, UsageList } from "../../model/schemas/usage-lists.ts";
import { DAY, formatSize, KiB } from "../../model/units.ts";
import type { Env } from "../env.ts";
import { registerNamespace } from "../namespaces/registry.ts";
import { recentSettings } from "../namespaces/settings.ts";
import { callObject } from "../platform/faults.ts";
import { readBlob } from "../store/blobs/read.ts";
import { putBlobs } from "../store/blobs/write.ts";
import type { Store } from "../store/store.ts";
import { type Author, fingerprint } from "./usage-index.ts";

const FORMAT = 1;
/** A tiny list costs row writes too. */
const LEAST_CHARGE = 4 * KiB;
const READERS_SHARE_OF_QUOTA = 0.001;

export interface UsageStore extends Store {
  readonly usage: Env["USAGE"];
}

export async function keepList(
  store: UsageStore,
  author: Author,
  { command, uses }: UsageList,
): Promise<void> {
  const blob = blobOf(new TextEncoder().encode(JSON.stringify({ format: FORMAT, command, uses })));
  if (author.reader !== "") await admitReader(store, blob.digest.size);
  await registerNamespace(store);
  await putBlobs(store, [blob]);
  const list = {
    hash: blob.digest.hash,
    command: command ?? "",
    fingerprints: Int32Array.from(uses, ({ key }) => fingerprint(key)),
  };
  await callObject(store.usage, store.namespace, async (index) => index.add(author, list));
}

/** The JSON of the `UsageList` that fits best, if any does. */
export async function findList(
  store: UsageStore,
  author: Author,
  query: ListQuery,
): Promise<Uint8Array | undefined> {
  const hash = await callObject(store.usage, store.namespace, async (index) => index.find(author, query));
  if (hash === null) return undefined;
  const location = await store.index.locateOne(hash);
  if (location) return collect(readBlob(store, location));
  await callObject(store.usage, store.namespace, async (index) => index.remove(hash));
  return undefined;
}

/** A token that only reads may store lists of its own making, so they must not be a way to fill the namespace. */
async function admitReader(store: UsageStore, bytes: number): Promise<void> {
  const { quotaBytes } = await recentSettings(store);
  const perDay = Math.min(limits.readersListBytes, READERS_SHARE_OF_QUOTA * (quotaBytes ?? Infinity));
  const charge = Math.max(bytes, LEAST_CHARGE);
  if (await callObject(store.usage, store.namespace, async (index) => index.admitReader(charge, perDay)))
    return;
  throw new EdgecasError(
    "rate_limited",
    `tokens that only read may leave ${formatSize(Math.floor(perDay))} of usage lists a day in this namespace; builds work without them`,
    { retryAfterMs: DAY - (Date.now() % DAY) },
  );
}
