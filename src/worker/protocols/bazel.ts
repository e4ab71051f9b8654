/** Bazel's HTTP cache, which moon and one of ccache's layouts use too. It shares its entries with the gRPC API. */
import { parseHash } from "../../model/content/digest.ts";
import { EdgecasError, isEdgecasError } from "../../model/errors.ts";
import { actionKey } from "../../model/tools/entry-keys.ts";
import { BAZEL } from "../../model/tools/protocols/bazel.ts";
import { resultIn, serveResult } from "../api/cache.ts";
import { putEntry } from "../cache/action-cache.ts";
import { removeOwnEntry } from "../cache/removal.ts";
import { entryKeyOf } from "../cache/tool-entries.ts";
import type { ApiRequest } from "../http/request.ts";
import { json, ok } from "../http/responses.ts";
import type { Route } from "../http/route.ts";
import { receiveEntry, serveEntry } from "./file-cache.ts";
import { receivePayload, servePayload } from "./payloads.ts";

const CCACHE = BAZEL.http.cache;

export const bazelRoutes: Route[] = [
  { method: "GET", path: "/bazel/:ns/status", right: "read", handle: () => Promise.resolve(json({})) },
  // moon puts its instance name in between.
  ...["/bazel/:ns", "/bazel/:ns/:instance"].flatMap((base): Route[] => [
    { method: "GET", path: `${base}/cas/:hash`, right: "read", handle: getBlob },
    { method: "PUT", path: `${base}/cas/:hash`, right: "store", handle: putBlob },
    { method: "GET", path: `${base}/ac/:hash`, right: "read", handle: getResult },
    { method: "PUT", path: `${base}/ac/:hash`, right: "write", handle: putResult },
  ]),
  { method: "DELETE", path: "/bazel/:ns/ac/:hash", right: "write", handle: deleteResult },
];

function getBlob(request: ApiRequest): Promise<Response> {
  return servePayload(request, parseHash(request.param("hash")));
}

async function putBlob(request: ApiRequest): Promise<Response> {
  await receivePayload(request, parseHash(request.param("hash")));
  return ok();
}

function getResult(request: ApiRequest): Promise<Response> {
  const hash = parseHash(request.param("hash"));
  return CCACHE.isKey(hash)
    ? serveEntry(request, CCACHE, hash)
    : serveResult(
        request,
        request.param("instance") === "" ? "bazel" : "moon",
        hash,
        wantsJson(request.header("Accept")),
      );
}

async function putResult(request: ApiRequest): Promise<Response> {
  const hash = parseHash(request.param("hash"));
  if (CCACHE.isKey(hash)) return receiveEntry(request, CCACHE, hash).then(ok);
  const result = await resultIn(request, wantsJson(request.header("Content-Type")));
  try {
    await putEntry(request.store, actionKey(hash), result, {
      writer: { kind: "client", name: request.principal.name },
    });
  } catch (error) {
    // A runner's result stays, which serves the tool just as well.
    if (!isEdgecasError(error, "conflict")) throw error;
  }
  return ok();
}

async function deleteResult(request: ApiRequest): Promise<Response> {
  const hash = parseHash(request.param("hash"));
  if (!CCACHE.isKey(hash))
    throw new EdgecasError(
      "invalid_request",
      'only ccache removes entries here; use "edgecas action-cache rm"',
    );
  await removeOwnEntry(request.store, request.principal.name, entryKeyOf(CCACHE.kind, hash));
  return ok();
}

function wantsJson(type = ""): boolean {
  return type.includes("application/json");
}
