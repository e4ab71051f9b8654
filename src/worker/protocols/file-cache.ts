/** Files under keys, as a protocol's descriptor lays them out. */
import { EdgecasError } from "../../model/errors.ts";
import { checkLimit, limits } from "../../model/limits.ts";
import { parseKey } from "../../model/names.ts";
import type { FileCache } from "../../model/tools/descriptor.ts";
import type { FileCacheKind } from "../../model/tools/registry.ts";
import { getToolEntry, putToolEntry } from "../cache/tool-entries.ts";
import type { ApiRequest } from "../http/request.ts";
import { ok } from "../http/responses.ts";
import type { Route } from "../http/route.ts";
import { beginCheck } from "../namespaces/epochs.ts";
import { countLookUp } from "../platform/counters.ts";
import { receivePayload, servePayload } from "./payloads.ts";

type Registered = FileCache & { kind: FileCacheKind };

/** GET, HEAD and PUT. `stored` makes the answer to a PUT. */
export function fileCacheRoutes(
  { root, cache }: { root: string; cache: Registered },
  stored: (request: ApiRequest) => Response = ok,
): Route[] {
  const path = `/${root}/:ns/${cache.path}`;
  return [
    {
      method: "GET",
      path,
      right: "read",
      handle: (request) => serveEntry(request, cache, request.param("key")),
    },
    {
      method: "PUT",
      path,
      right: "write",
      handle: (request) => receiveEntry(request, cache, request.param("key")).then(() => stored(request)),
    },
  ];
}

/** The entry is written only once the whole body is stored. */
export async function receiveEntry(request: ApiRequest, cache: Registered, key: string): Promise<void> {
  const notes = notesIn(request, cache);
  // A bad key is refused before the body is stored.
  parseKey(key);
  const begun = await beginCheck(request.store);
  const payload = { type: "file", digest: await receivePayload(request), notes } as const;
  await putToolEntry(request.store, cache.kind, key, payload, {
    writer: request.principal.name,
    ifAbsent: cache.writeOnce,
    // A blob without chunks is complete once it is stored.
    checked: payload.digest.size <= limits.packedBlobBytes ? begun : undefined,
  });
}

export async function serveEntry(request: ApiRequest, cache: Registered, key: string): Promise<Response> {
  const { kind, durationNote = "", countAs = () => kind } = cache;
  const entry = await getToolEntry(request.store, kind, key);
  const tool = countAs(key);
  if (tool !== undefined && !request.isHead)
    countLookUp(request.store, tool, entry && (Number(entry.notes?.[durationNote]) || 0));
  if (!entry) throw new EdgecasError("not_found", "nothing is cached under this key");
  return servePayload(request, entry.digest.hash, { ...entry.notes, "Cache-Control": "no-store" });
}

function notesIn(request: ApiRequest, { notes: names = [] }: FileCache): Record<string, string> {
  const notes: Record<string, string> = {};
  for (const name of names) {
    const value = request.header(name);
    checkLimit(value?.length ?? 0, limits.keyBytes, `the length of ${name}`);
    if (value !== undefined) notes[name] = value;
  }
  return notes;
}
