/** Manifests and indexes, by tag or by digest. */
import { digestMismatch, type Hash } from "../../../model/content/digest.ts";
import { blobOf } from "../../../model/content/hashing.ts";
import { listsEtag } from "../../../model/content/ranges.ts";
import { EdgecasError, quote } from "../../../model/errors.ts";
import { isTag, parseDigest, storedHeaders } from "../../../model/images/distribution.ts";
import { type Manifest, parseManifest } from "../../../model/images/manifest.ts";
import { MANIFEST_TYPES } from "../../../model/images/media-types.ts";
import { checkLimit, limits } from "../../../model/limits.ts";
import type { ApiRequest } from "../../http/request.ts";
import type { Route } from "../../http/route.ts";
import { unknownManifest } from "../../images/contents.ts";
import { findByDigest, findByTag, isWhole } from "../../images/find.ts";
import { mirroredByDigest, mirroredByTag } from "../../images/mirrors.ts";
import { isCacheKey, pushManifest } from "../../images/push.ts";
import { deleteManifest, deleteTag } from "../../images/removal.ts";
import { countLookUp } from "../../platform/counters.ts";
import { fullNameOf, mirrorIn, REPOSITORY, repositoryIn, writableIn } from "./repository.ts";

const MANIFEST = `${REPOSITORY}/manifests/:reference`;

export const manifestRoutes: Route[] = [
  { method: "GET", path: MANIFEST, right: "read", handle: getManifest },
  { method: "PUT", path: MANIFEST, right: "write", handle: putManifest },
  { method: "DELETE", path: MANIFEST, right: "write", handle: remove },
];

async function getManifest(request: ApiRequest): Promise<Response> {
  const { store, isHead } = request;
  const [repository, reference] = [repositoryIn(request), request.param("reference")];
  const [hash, mirror] = [digestIn(reference), await mirrorIn(request)];
  if (!hash && !isTag(reference)) throw unknownManifest(repository, reference);
  if (mirror) {
    const { manifest, source, stale } = await (hash
      ? mirroredByDigest(store, mirror, hash)
      : mirroredByTag(store, mirror, reference));
    if (!manifest) throw unknownManifest(repository, reference);
    countLookUp(store, "remotes", source === "cache" ? 0 : undefined);
    return serveManifest(request, manifest, {
      "X-Artifact-Source": source,
      ...(stale && { "X-Artifact-Stale": "true" }),
    });
  }
  const manifest = await (hash
    ? findByDigest(store, repository, hash)
    : findByTag(store, request.principal.name, repository, reference));
  if (isCacheKey(reference) && !isHead) countLookUp(store, "docker", manifest && 0);
  // A client that gets 200 for a HEAD pushes neither the manifest nor its layers.
  if (!manifest || (hash && isHead && !(await isWhole(store, repository, manifest))))
    throw unknownManifest(repository, reference);
  return serveManifest(request, manifest);
}

function serveManifest(
  request: ApiRequest,
  { digest, bytes, mediaType }: Manifest,
  more: Record<string, string> = {},
): Response {
  const etag = `"sha256:${digest.hash}"`;
  const headers = {
    "Content-Type": mediaType,
    "Docker-Content-Digest": `sha256:${digest.hash}`,
    ETag: etag,
    // Clients need its length, which Cloudflare drops from JSON that it compresses.
    "Cache-Control": "private, no-cache, no-transform",
    ...more,
  };
  if (listsEtag(request.header("If-None-Match") ?? "", etag, true))
    return new Response(null, { status: 304, headers });
  return new Response(request.isHead ? null : bytes, {
    headers: { ...headers, "Content-Length": String(digest.size) },
  });
}

async function putManifest(request: ApiRequest): Promise<Response> {
  const [repository, reference] = [await writableIn(request), request.param("reference")];
  const expected = digestIn(reference);
  const tags = expected ? [...new Set(request.url.searchParams.getAll("tag"))] : [reference];
  checkLimit(tags.length, limits.pushedTags, "the number of tags");
  const unfit = tags.find((tag) => !isTag(tag));
  if (unfit !== undefined)
    throw new EdgecasError(
      "invalid_archive",
      `${quote(unfit)} is not a tag; use up to 128 letters, digits and _ . -`,
    );

  const blob = blobOf(await request.bytes(limits.manifestBytes));
  if (expected && blob.digest.hash !== expected)
    throw digestMismatch("the manifest", expected, blob.digest.hash);
  const manifest = parseManifest(blob);
  const declared = (request.header("Content-Type") ?? "").toLowerCase().replace(/;.*/, "").trim();
  if (MANIFEST_TYPES.includes(declared) && declared !== manifest.mediaType)
    throw new EdgecasError(
      "invalid_archive",
      `the manifest is sent as ${declared}, but it is ${manifest.mediaType}`,
    );

  await pushManifest(request.store, request.principal.name, repository, manifest, tags);
  const headers = {
    ...storedHeaders(fullNameOf(request), "manifests", blob.digest.hash),
    ...(manifest.subject && { "OCI-Subject": `sha256:${manifest.subject}` }),
    ...(expected && tags.length > 0 && { "OCI-Tag": tags.join(", ") }),
  };
  return new Response(null, { status: 201, headers });
}

async function remove(request: ApiRequest): Promise<Response> {
  const { store, principal } = request;
  const [repository, reference] = [await writableIn(request), request.param("reference")];
  const hash = digestIn(reference);
  if (!hash && !isTag(reference)) throw unknownManifest(repository, reference);
  await (hash
    ? deleteManifest(store, principal.name, repository, hash)
    : deleteTag(store, principal.name, repository, reference));
  return new Response(null, { status: 202 });
}

function digestIn(reference: string): Hash | undefined {
  return reference.includes(":") ? parseDigest(reference) : undefined;
}
