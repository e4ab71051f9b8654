import * as z from "zod";
import { blobRef } from "../../model/artifacts/reference.ts";
import { type Digest, type Hash, parseHash, totalSize } from "../../model/content/digest.ts";
import { validate } from "../../model/schemas/fields.ts";
import {
  batchReadRequest,
  downloadQuery,
  missingRequest,
  spliceRequest,
} from "../../model/schemas/storage.ts";
import { serveBlob } from "../http/download.ts";
import type { ApiRequest } from "../http/request.ts";
import { json, noContent, streamedBody } from "../http/responses.ts";
import type { Route } from "../http/route.ts";
import { rationed } from "../namespaces/audit.ts";
import { findBlob, readPack } from "../store/blobs/read.ts";
import { removeBlob } from "../store/blobs/remove.ts";
import { blobsAfter } from "../store/blobs/scans.ts";
import { putBlob, putPack } from "../store/blobs/write.ts";
import { splice, split, type Unfinished } from "../store/uploads/large-blobs.ts";

const forceQuery = z.object({
  force: z.literal(
    "true",
    "a blob is promised to stay for the guarantee window; add ?force=true to remove it anyway",
  ),
});

/** Long enough that nobody can list a namespace by guessing. */
const hashPrefix = z
  .string()
  .toLowerCase()
  .regex(/^[0-9a-f]{8,64}$/, "give 8 to 64 hex digits");

export const blobRoutes: Route[] = [
  {
    method: "POST",
    path: "/v1/:ns/blobs/missing",
    right: "read",
    summary: "Find which blobs are missing",
    body: missingRequest,
    handle: findMissing,
  },
  {
    method: "POST",
    path: "/v1/:ns/blobs/read",
    right: "read",
    summary: "Read many blobs as a pack",
    body: batchReadRequest,
    handle: readBatch,
  },
  {
    method: "POST",
    path: "/v1/:ns/blobs/:hash/splice",
    right: "store",
    summary: "Join chunks into a blob",
    body: spliceRequest,
    handle: spliceChunks,
  },
  {
    method: "POST",
    path: "/v1/:ns/blobs/:hash/split",
    right: "read",
    summary: "List a blob's chunks",
    handle: splitBlob,
  },
  {
    method: "POST",
    path: "/v1/:ns/blobs",
    right: "store",
    summary: "Store a blob",
    body: "bytes",
    handle: postBlob,
  },
  {
    method: "GET",
    path: "/v1/:ns/digests/:prefix",
    right: "read",
    summary: "Find blobs by the start of their hash",
    handle: findByPrefix,
  },
  {
    method: "POST",
    path: "/v1/:ns/packs",
    right: "store",
    summary: "Store a pack of blobs",
    body: "bytes",
    handle: postPack,
  },
  {
    method: "GET",
    path: "/v1/:ns/blobs/:hash+",
    right: "read",
    summary: "Read a blob",
    query: downloadQuery,
    handle: getBlob,
  },
  {
    method: "PUT",
    path: "/v1/:ns/blobs/:hash+",
    right: "store",
    summary: "Store a blob under its hash",
    body: "bytes",
    handle: putNamedBlob,
  },
  {
    method: "DELETE",
    path: "/v1/:ns/blobs/:hash+",
    right: "admin",
    summary: "Remove a blob",
    query: forceQuery,
    handle: deleteBlob,
  },
];

async function getBlob(request: ApiRequest): Promise<Response> {
  return serveBlob(request, await findBlob(request.store, hashIn(request)));
}

async function putNamedBlob(request: ApiRequest): Promise<Response> {
  const options = { expected: hashIn(request), length: request.contentLength };
  return created(request, await putBlob(request.store, request.body(), options));
}

async function postBlob(request: ApiRequest): Promise<Response> {
  return created(request, await putBlob(request.store, request.body(), { length: request.contentLength }));
}

async function deleteBlob(request: ApiRequest): Promise<Response> {
  request.query(forceQuery);
  const hash = hashIn(request);
  await rationed(request.store, {
    actor: request.principal.name,
    action: "blob.remove",
    subject: blobRef({ hash }),
  });
  await removeBlob(request.store, hash);
  return noContent();
}

async function findMissing(request: ApiRequest): Promise<Response> {
  const { digests } = await request.json(missingRequest);
  return json({ missing: await request.store.index.missing(digests, { offered: true }) });
}

async function findByPrefix(request: ApiRequest): Promise<Response> {
  const prefix = validate(hashPrefix, request.param("prefix"));
  const blobs = (await blobsAfter(request.store, prefix.slice(0, 62), 20)).filter(({ hash }) =>
    hash.startsWith(prefix),
  );
  return json({ items: blobs.map(({ hash, size }) => ({ sha256: hash, size })) });
}

async function postPack(request: ApiRequest): Promise<Response> {
  const entries = await putPack(request.store, request.body());
  return json({ blobs: entries.length, bytes: totalSize(entries) }, 201);
}

async function readBatch(request: ApiRequest): Promise<Response> {
  const { digests } = await request.json(batchReadRequest);
  const { stream, length } = await readPack(request.store, digests);
  return new Response(stream instanceof ReadableStream ? stream : await streamedBody(stream, length), {
    headers: { "Content-Type": "application/octet-stream" },
  });
}

async function spliceChunks(request: ApiRequest): Promise<Response> {
  const { chunks } = await request.json(spliceRequest);
  const result = await splice(request.store, hashIn(request), chunks);
  return "id" in result ? accepted(result) : created(request, result);
}

async function splitBlob(request: ApiRequest): Promise<Response> {
  const result = await split(request.store, hashIn(request));
  if (!Array.isArray(result)) return accepted(result);
  return json({ chunks: result.map(({ hash, size }) => ({ sha256: hash, size })) });
}

function hashIn(request: ApiRequest): Hash {
  return parseHash(request.param("hash"));
}

function created({ store }: ApiRequest, digest: Digest): Response {
  const headers = { Location: `/v1/${store.namespace}/blobs/${digest.hash}`, ETag: `"${digest.hash}"` };
  return json({ ref: blobRef(digest), sha256: digest.hash, size: digest.size }, 201, headers);
}

function accepted({ id, digest, processedBytes }: Unfinished): Response {
  return json({ id, state: "verifying", sha256: digest.hash, size: digest.size, processedBytes }, 202);
}
