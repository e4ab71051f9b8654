/** What a proxy needs to fetch hits ahead: the lists of earlier builds, and many entries at once. */
import { toBase64 } from "../../model/bytes.ts";
import { limits } from "../../model/limits.ts";
import { entriesRequest, listQuery, usageReport } from "../../model/schemas/usage-lists.ts";
import { actionKey, actionOfKey, toolOfKey } from "../../model/tools/entry-keys.ts";
import { isAtHome } from "../access/authorize.ts";
import { getEntries } from "../cache/action-cache.ts";
import type { Author } from "../cache/usage-index.ts";
import { findList, keepList, type UsageStore } from "../cache/usage-lists.ts";
import { findResults } from "../execution/actions/tool-results.ts";
import type { ApiRequest } from "../http/request.ts";
import { json, noContent } from "../http/responses.ts";
import type { Route } from "../http/route.ts";
import { countLookUp, countLookUps } from "../platform/counters.ts";

/** Has the view of the main scope's writers. */
const STRANGER: Author = { scope: "", reader: "" };

export const usageListRoutes: Route[] = [
  {
    method: "POST",
    path: "/v1/:ns/usage",
    right: "read",
    summary: "Leave the list of what a build used",
    body: usageReport,
    handle: postUsage,
  },
  {
    method: "POST",
    path: "/v1/:ns/usage/find",
    right: "read",
    summary: "Find the list of a build that used these keys",
    body: listQuery,
    handle: find,
  },
  {
    method: "POST",
    path: "/v1/:ns/entries/read",
    right: "read",
    summary: "Look up many entries ahead of their use",
    body: entriesRequest,
    handle: readEntries,
  },
];

async function postUsage(request: ApiRequest): Promise<Response> {
  const { lookUps, ...list } = await request.json(usageReport);
  const author = authorOf(request);
  // Strangers to a public namespace follow its lists, and leave nothing.
  if (!author) return noContent();
  if (list.uses.length > 0) await keepList(storeOf(request), author, list);
  for (const counts of lookUps) countLookUps(request.store, counts);
  return noContent();
}

async function find(request: ApiRequest): Promise<Response> {
  const list = await findList(storeOf(request), authorOf(request) ?? STRANGER, await request.json(listQuery));
  return list ? new Response(list, { headers: { "Content-Type": "application/json" } }) : json({ uses: [] });
}

/** No replica answers, since its lag would add to an answer's age. */
async function readEntries(request: ApiRequest): Promise<Response> {
  const { keys, counted } = await request.json(entriesRequest);
  const actions = keys.flatMap((key) => actionOfKey(key) ?? []);
  const files = keys.filter((key) => actionOfKey(key) === undefined);
  const options = { mostBytes: limits.batchResultBytes, replica: false };
  const [ofActions, ofFiles] = await Promise.all([
    actions.length > 0 ? findResults(request.store, actions, options) : [],
    files.length > 0 ? getEntries(request.store, files, options).then(({ entries }) => entries) : [],
  ]);
  const found = [
    ...Array.from(ofActions, ([action, entry]) => [actionKey(action), entry] as const),
    ...ofFiles,
  ];
  const hits = new Set(found.map(([key]) => key));
  for (const key of counted ? keys : []) {
    const tool = toolOfKey(key);
    if (tool !== undefined) countLookUp(request.store, tool, hits.has(key) ? 0 : undefined);
  }
  return json({
    results: Object.fromEntries(
      found.flatMap(([key, entry]) => (entry === "large" ? [] : [[key, toBase64(entry.bytes)]])),
    ),
  });
}

function storeOf({ store, env }: ApiRequest): UsageStore {
  return { ...store, usage: env.USAGE };
}

function authorOf({ principal, store }: ApiRequest): Author | undefined {
  if (!isAtHome(principal, store.namespace)) return undefined;
  return {
    scope: store.scope,
    fallback: store.fallback,
    reader: principal.rights.includes("write") ? "" : principal.name,
  };
}
