/** Git LFS. An object's id is its SHA-256, and its bytes go through presigned URLs. */
import * as z from "zod";
import { inParallel } from "../../model/batches.ts";
import type { Digest } from "../../model/content/digest.ts";
import { EdgecasError, isEdgecasError } from "../../model/errors.ts";
import { limits } from "../../model/limits.ts";
import { hash, listOf } from "../../model/schemas/fields.ts";
import { STATUS } from "../../model/statuses.ts";
import { SECOND } from "../../model/units.ts";
import { authorize, rightsIn } from "../access/authorize.ts";
import { signUrl } from "../access/signed-urls.ts";
import { startPresigned, uploadIdIn } from "../api/uploads.ts";
import { markObjects, renewMarks, takeMarks } from "../cache/lfs-marks.ts";
import { downloadUrl } from "../http/download.ts";
import type { ApiRequest } from "../http/request.ts";
import { json } from "../http/responses.ts";
import type { Route } from "../http/route.ts";
import { registerNamespace } from "../namespaces/registry.ts";
import { bestEffort } from "../platform/background.ts";
import type { Location } from "../store/index/location.ts";
import { callUpload } from "../store/uploads/uploads.ts";

const LFS_JSON = { "Content-Type": "application/vnd.git-lfs+json" };
const URL_SECONDS = 3600;
const batchRequest = z.object({
  operation: z.enum(["upload", "download"]),
  hash_algo: z.literal("sha256").optional(),
  objects: listOf(z.object({ oid: hash, size: z.int().nonnegative() }), limits.lfsObjects),
});

export const lfsRoutes: Route[] = [
  { method: "POST", path: "/lfs/:ns/objects/batch", right: "read", handle: batch },
  { method: "POST", path: "/lfs/:ns/verify/:id", right: "write", handle: verify },
];

async function batch(request: ApiRequest): Promise<Response> {
  const { principal, store } = request;
  const { operation, objects } = await request.json(batchRequest);
  if (operation === "upload") await authorize(principal, "write", store).then(() => registerNamespace(store));
  const locations = await store.index.locate(objects.map(({ oid }) => oid));
  const held = objects.flatMap(({ oid, size }) =>
    locations.get(oid)?.size === size ? { hash: oid, size } : [],
  );
  if (operation === "upload") await markObjects(store, held, principal.name);
  // A merge pushes nothing, so the main branch's first fetch is what makes a pull request's objects its own.
  else if (store.scope === "" && (await rightsIn(principal, store)).includes("write"))
    await bestEffort("taking Git LFS objects into the main scope", takeMarks(store, held, principal.name));
  else await bestEffort("renewing the marks of Git LFS objects", renewMarks(store, held));
  await inParallel(objects, 6, async (object) => {
    const location = locations.get(object.oid);
    try {
      if (location && location.size !== object.size)
        throw new EdgecasError("size_mismatch", `this object has ${location.size} bytes`);
      const actions = await (operation === "upload"
        ? toUpload(request, { hash: object.oid, size: object.size }, location)
        : toDownload(request, location));
      Object.assign(object, { authenticated: true, actions });
    } catch (error) {
      if (!isEdgecasError(error, "not_found", "size_mismatch", "limit_exceeded")) throw error;
      Object.assign(object, {
        error: { code: error.code === "not_found" ? STATUS.not_found : 422, message: error.message },
      });
    }
  });
  return json({ transfer: "basic", objects }, 200, LFS_JSON);
}

async function toDownload(request: ApiRequest, location: Location | undefined): Promise<object> {
  if (!location) throw new EdgecasError("not_found", "this object was never pushed here");
  return { download: { href: await downloadUrl(request, location, URL_SECONDS), expires_in: URL_SECONDS } };
}

/** An object that is there already gets no actions. */
async function toUpload(
  request: ApiRequest,
  digest: Digest,
  location: Location | undefined,
): Promise<object | undefined> {
  if (location) return undefined;
  const { id, url, headers } = await startPresigned(
    request,
    digest,
    URL_SECONDS,
    "a deployment with S3 keys takes up to 4.995 GiB",
  );
  const verifyUrl = new URL(`/lfs/${request.store.namespace}/verify/${id}`, request.url);
  const expiresAt = Date.now() + limits.uploadSeconds * SECOND;
  return {
    upload: { href: url, header: headers, expires_in: URL_SECONDS },
    verify: { href: signUrl(request.env, "POST", verifyUrl, expiresAt, request.principal) },
  };
}

async function verify(request: ApiRequest): Promise<Response> {
  for (;;) {
    const { state, digest } = await callUpload(request.store, uploadIdIn(request), async (upload) =>
      upload.complete(),
    );
    if (state !== "complete") continue;
    await markObjects(request.store, [digest], request.principal.name);
    return json({}, 200, LFS_JSON);
  }
}
