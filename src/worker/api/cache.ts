import { createRegistry, fromJson, type JsonValue, toJson } from "@bufbuild/protobuf";
import { runMsOf } from "../../model/actions/execution.ts";
import { toBase64 } from "../../model/bytes.ts";
import { type Hash, parseHash } from "../../model/content/digest.ts";
import { EdgecasError, messageOf } from "../../model/errors.ts";
import { limits } from "../../model/limits.ts";
import { type ActionResult, ActionResultSchema, decodeMessage, RunDetailsSchema } from "../../model/reapi.ts";
import { resultsRequest } from "../../model/schemas/storage.ts";
import { actionKey } from "../../model/tools/entry-keys.ts";
import { putEntry } from "../cache/action-cache.ts";
import { readAttachments } from "../cache/attachments.ts";
import { findResult, findResults } from "../execution/actions/tool-results.ts";
import type { ApiRequest } from "../http/request.ts";
import { json } from "../http/responses.ts";
import type { Route } from "../http/route.ts";
import { countLookUp } from "../platform/counters.ts";

const BINARY = /application\/(x-protobuf|protobuf|octet-stream)/i;
const registry = createRegistry(RunDetailsSchema);

export const cacheRoutes: Route[] = [
  {
    method: "POST",
    path: "/v1/:ns/actions/read",
    right: "read",
    summary: "Look up many results",
    body: resultsRequest,
    handle: readResults,
  },
  {
    method: "GET",
    path: "/v1/:ns/actions/:hash+",
    right: "read",
    summary: "Look up an ActionResult",
    handle: getResult,
  },
  {
    method: "PUT",
    path: "/v1/:ns/actions/:hash+",
    right: "write",
    summary: "Store an ActionResult",
    body: "bytes",
    handle: putResult,
  },
];

function getResult(request: ApiRequest): Promise<Response> {
  return serveResult(request, "reapi", hashIn(request), !BINARY.test(request.header("Accept") ?? ""));
}

export async function serveResult(
  request: ApiRequest,
  tool: string,
  action: Hash,
  asJson: boolean,
): Promise<Response> {
  const entry = await findResult(request.store, action);
  if (!request.isHead) countLookUp(request.store, tool, entry && runMsOf(entry.result));
  if (!entry) throw new EdgecasError("not_found", "no complete result is cached for this action");
  const provenance = {
    "X-Edgecas-Writer": `${entry.writer.kind} ${entry.writer.name}`,
    "Last-Modified": new Date(entry.writtenAt).toUTCString(),
    "Cache-Control": "no-store",
  };
  if (asJson) return json(jsonOf(entry.result), 200, provenance);
  return new Response(entry.bytes, {
    headers: { ...provenance, "Content-Type": "application/octet-stream" },
  });
}

async function readResults(request: ApiRequest): Promise<Response> {
  const { actions, enclose } = await request.json(resultsRequest);
  const entries = await findResults(request.store, actions, { mostBytes: limits.batchResultBytes });
  for (const entry of actions.map((action) => entries.get(action)))
    if (entry !== "large") countLookUp(request.store, "reapi", entry && runMsOf(entry.result));
  const found = [...entries];
  const results = found.flatMap(([, entry]) => (entry === "large" ? [] : entry.result));
  const blobs = enclose ? await readAttachments(request.store, results) : undefined;
  return json({
    results: Object.fromEntries(
      found.flatMap(([hash, entry]) => (entry === "large" ? [] : [[hash, toBase64(entry.bytes)]])),
    ),
    large: found.flatMap(([hash, entry]) => (entry === "large" ? hash : [])),
    blobs: blobs && Object.fromEntries(blobs.map(({ digest, bytes }) => [digest.hash, toBase64(bytes)])),
  });
}

async function putResult(request: ApiRequest): Promise<Response> {
  const key = actionKey(hashIn(request));
  const result = await resultIn(request, !BINARY.test(request.header("Content-Type") ?? ""));
  const outcome = await putEntry(request.store, key, result, {
    writer: { kind: "client", name: request.principal.name },
    ifAbsent: request.header("If-None-Match")?.trim() === "*",
  });
  return json({ outcome }, outcome === "created" ? 201 : 200);
}

function hashIn(request: ApiRequest): Hash {
  return parseHash(request.param("hash"));
}

export async function resultIn(request: ApiRequest, asJson: boolean): Promise<ActionResult> {
  if (!asJson)
    return decodeMessage(ActionResultSchema, await request.bytes(limits.resultBytes), "invalid_request");
  const value = await request.untypedJson();
  try {
    return fromJson(ActionResultSchema, value as JsonValue, { registry });
  } catch (cause) {
    throw new EdgecasError("invalid_request", `the JSON is no ActionResult: ${messageOf(cause)}`, { cause });
  }
}

/** Metadata may have no JSON form, like another tool's own messages. The result is then shown without it. */
function jsonOf(result: ActionResult): JsonValue {
  try {
    return toJson(ActionResultSchema, result, { registry });
  } catch {
    return toJson(ActionResultSchema, { ...result, executionMetadata: undefined });
  }
}
