/** Fetches blobs through the disk cache. What has arrived is cached at once, so an interrupted download resumes. */
import { batchesOf, inParallel } from "../../model/batches.ts";
import { type ByteStream, collect } from "../../model/bytes.ts";
import {
  type Blob,
  type Digest,
  distinct,
  EMPTY,
  type Hash,
  missingBlobs,
  totalSize,
} from "../../model/content/digest.ts";
import { EdgecasError } from "../../model/errors.ts";
import { limits } from "../../model/limits.ts";
import { awaitedLater } from "../../model/promises.ts";
import { checkDirectorySize, decodeDirectory, type Entry } from "../../model/trees/directory.ts";
import { type BlobLoader, Tree } from "../../model/trees/tree.ts";
import { MiB } from "../../model/units.ts";
import { pacer, type Transfer } from "./transfer.ts";

const BATCH_BYTES = 16 * MiB;
const BATCHES_AT_ONCE = 4;
const WINDOW_BYTES = 8 * MiB;
/** Blobs enter the cache in groups, since a transaction costs as much as many small blobs. */
const GROUP = { blobs: 1000, bytes: 2 * MiB };

/** Hands each distinct blob to `receive` once, verified, in any order. The caller bounds their sizes. */
export async function fetchBlobs(
  transfer: Transfer,
  digests: readonly Digest[],
  receive: (blob: Blob) => void | Promise<void>,
): Promise<void> {
  const absent = await fetchPresent(transfer, digests, receive);
  if (absent.length > 0) throw missingBlobs("the content", absent);
}

/** As `fetchBlobs`, but gives the small blobs that the service lacks instead of throwing. */
export async function fetchPresent(
  transfer: Transfer,
  digests: readonly Digest[],
  receive: (blob: Blob) => void | Promise<void>,
): Promise<Digest[]> {
  const { api, cache } = transfer;
  const remote = await readCached(transfer, digests, receive);
  const small = remote.filter(({ size }) => size <= limits.packedBlobBytes);
  const batches = batchesOf(small, {
    count: limits.batchReadDigests,
    bytes: BATCH_BYTES,
    sizeOf: ({ size }) => size,
  });
  const absent: Digest[] = [];
  await inParallel(batches, BATCHES_AT_ONCE, async (batch) => {
    const group: Blob[] = [];
    let bytes = 0;
    const flush = async (): Promise<void> => {
      const blobs = group.splice(0);
      bytes = 0;
      cache.add(blobs);
      for (const blob of blobs) await receive(blob);
    };
    const lacking = await api.readBatch(batch, async (blob) => {
      bytes += blob.digest.size;
      if (group.push(blob) >= GROUP.blobs || bytes >= GROUP.bytes) await flush();
    });
    absent.push(...lacking);
    await flush();
  });

  for (const digest of remote.filter(({ size }) => size > limits.packedBlobBytes)) {
    const blob = { digest, bytes: await collect(api.read(digest)) };
    cache.add([blob]);
    await receive(blob);
  }
  return absent;
}

/** Hands over those that the disk cache holds, and gives the others. */
async function readCached(
  { api, cache }: Transfer,
  digests: readonly Digest[],
  receive: (blob: Blob) => void | Promise<void>,
): Promise<Digest[]> {
  const pace = pacer(api.signal);
  const uncached: Digest[] = [];
  for (const batch of batchesOf(distinct(digests), { count: limits.batchReadDigests })) {
    const held = cache.holding(batch);
    for (const digest of batch.filter(({ hash }) => !held.has(hash))) {
      if (digest.hash === EMPTY.hash && digest.size === 0)
        await receive({ digest, bytes: new Uint8Array(0) });
      else uncached.push(digest);
    }
    for (const [digest, bytes] of cache.readEach(batch.filter(({ hash }) => held.has(hash)))) {
      if (bytes) await receive({ digest, bytes });
      else uncached.push(digest);
      await pace();
    }
  }
  return uncached;
}

/** Streams a large blob from `offset` by its chunks, so that those in the disk cache are not fetched. */
export async function* streamByChunks(transfer: Transfer, digest: Digest, offset = 0): ByteStream {
  const chunks = await transfer.api.chunksOf(digest);
  if (totalSize(chunks) !== digest.size) {
    throw new EdgecasError(
      "size_mismatch",
      `sha256:${digest.hash} has ${totalSize(chunks)} bytes, not ${digest.size}`,
    );
  }
  let skip = offset;
  let first = 0;
  for (const { size } of chunks) {
    if (size > skip) break;
    [skip, first] = [skip - size, first + 1];
  }
  const windows = batchesOf(chunks.slice(first), {
    count: GROUP.blobs,
    bytes: WINDOW_BYTES,
    sizeOf: ({ size }) => size,
  });
  const load = (window: Digest[] = []): Promise<Map<Hash, Uint8Array>> => {
    const held = new Map<Hash, Uint8Array>();
    const loading = fetchBlobs(transfer, window, (blob) => void held.set(blob.digest.hash, blob.bytes));
    return awaitedLater(loading.then(() => held));
  };
  const ahead = [load(windows[0])];
  for (const [index, window] of windows.entries()) {
    ahead.push(load(windows[index + 1]));
    const held = await ahead.shift();
    for (const { hash } of window) {
      yield (held?.get(hash) as Uint8Array).subarray(skip);
      skip = 0;
    }
  }
}

export async function fetchBlob(transfer: Transfer, digest: Digest): Promise<Uint8Array> {
  let bytes: Uint8Array = new Uint8Array(0);
  await fetchBlobs(transfer, [digest], (blob) => void (bytes = blob.bytes));
  return bytes;
}

/** Goes as far as the disk cache leads, and then asks for all the other listings at once. `skip` is as for `Tree.load`. */
export async function fetchTree(
  transfer: Transfer,
  root: Digest,
  skip?: (folder: Hash) => boolean,
): Promise<Tree> {
  const { api, cache } = transfer;
  const uncached = new Set<Hash>();
  let requests = 0;
  const load: BlobLoader = async (wanted, receive) => {
    const untried = wanted.filter(({ hash }) => !uncached.has(hash));
    for (const { hash } of await readCached(transfer, untried, receive)) uncached.add(hash);
    if (untried.length > 0) return;
    const large = wanted.filter(({ size }) => size > limits.packedBlobBytes);
    if (large.length > 0) return fetchBlobs(transfer, large, receive);
    const held = requests++ === 0 ? cache.folders.of(api.source) : [];
    const listings = await api.readTrees(wanted.slice(0, limits.batchReadDigests), held);
    cache.add(listings);
    for (const listing of listings) await receive(listing);
  };
  const tree = await Tree.load(root, load, skip);
  if (requests > 0) cache.folders.add(api.source, tree.folders());
  return tree;
}

/** One level of a tree, as `Tree.entries` gives all of them. */
export async function fetchDirectory(
  transfer: Transfer,
  digest: Digest,
): Promise<[path: string, entry: Entry][]> {
  checkDirectorySize(digest.size);
  return decodeDirectory({ digest, bytes: await fetchBlob(transfer, digest) }).map((entry) => [
    entry.name,
    entry,
  ]);
}
