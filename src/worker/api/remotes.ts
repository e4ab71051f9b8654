import { blobRef } from "../../model/artifacts/reference.ts";
import { collect } from "../../model/bytes.ts";
import { digestMismatch } from "../../model/content/digest.ts";
import { EdgecasError } from "../../model/errors.ts";
import { checkLimit, limits } from "../../model/limits.ts";
import { parseLabel } from "../../model/names.ts";
import { fetchRequest, remoteRequest } from "../../model/schemas/remotes.ts";
import { ANONYMOUS } from "../access/principal.ts";
import { serveBytes } from "../http/download.ts";
import type { ApiRequest } from "../http/request.ts";
import { json, noContent, streamedBody } from "../http/responses.ts";
import type { Route } from "../http/route.ts";
import { countLookUp } from "../platform/counters.ts";
import { findBlob, readBlob } from "../store/blobs/read.ts";
import { cargoConfig } from "../upstream/cargo.ts";
import { rewriteLinks } from "../upstream/links.ts";
import { type Notes, post } from "../upstream/origin.ts";
import { type Pulled, pullThrough } from "../upstream/pull.ts";
import { findRemote, listRemotes, putRemote, removeRemote, viewOfRemote } from "../upstream/remotes.ts";
import { targetOf, targetOfUrl } from "../upstream/targets.ts";

/** These only ask. Any other POST could change the origin, with the remote's credentials. */
const AUDIT = /^-\/npm\/v1\/security\/(advisories\/bulk|audits(\/quick)?)$/;

export const remoteRoutes: Route[] = [
  { method: "GET", path: "/v1/:ns/remotes", right: "admin", summary: "List remotes", handle: getRemotes },
  {
    method: "PUT",
    path: "/v1/:ns/remotes/:name",
    right: "admin",
    summary: "Add or replace a remote",
    body: remoteRequest,
    handle: setRemote,
  },
  {
    method: "DELETE",
    path: "/v1/:ns/remotes/:name",
    right: "admin",
    summary: "Remove a remote",
    handle: deleteRemote,
  },
  {
    method: "GET",
    path: "/v1/:ns/remotes/:name",
    right: "read",
    summary: "Pull a remote's root",
    handle: getThrough,
  },
  {
    method: "GET",
    path: "/v1/:ns/remotes/:name/:path+",
    right: "read",
    summary: "Pull a file through a remote",
    handle: getThrough,
  },
  {
    method: "POST",
    path: "/v1/:ns/remotes/:name/:path+",
    right: "read",
    summary: "Pass npm audit's question on to the origin",
    handle: postThrough,
  },
  {
    method: "POST",
    path: "/v1/:ns/fetch",
    right: "read",
    summary: "Pull a URL into the store",
    body: fetchRequest,
    handle: fetchUrl,
  },
];

async function getRemotes({ store }: ApiRequest): Promise<Response> {
  return json({ remotes: (await listRemotes(store)).map(viewOfRemote) });
}

async function setRemote(request: ApiRequest): Promise<Response> {
  const name = parseLabel("remote", request.param("name"));
  return json(
    await putRemote(request.store, request.principal.name, name, await request.json(remoteRequest)),
  );
}

async function deleteRemote(request: ApiRequest): Promise<Response> {
  await removeRemote(request.store, request.principal.name, request.param("name"));
  return noContent();
}

async function getThrough(request: ApiRequest): Promise<Response> {
  const { store, url } = request;
  const remote = await findRemote(store, request.param("name"));
  // The links in these indexes may have queries. Elsewhere a query would only multiply the copies.
  const query = remote.preset === "npm" || remote.preset === "pypi" ? url.search : "";
  const target = targetOf(remote, pathIn(url), { query, accept: request.header("Accept") ?? "" });
  const { digest, notes = {}, source, stale } = await pullThrough(store, target);
  countLookUp(store, "remotes", source === "cache" ? 0 : undefined);
  const location = await findBlob(store, digest.hash);
  const headers = {
    "X-Artifact-Source": source,
    ...(stale && { "X-Artifact-Stale": "true" }),
    "Cache-Control": "private, no-cache, no-transform",
  };
  if (target.form === undefined) {
    const answer = await serveBytes(request, location, { ...headers, ...fileHeaders(request, notes) });
    // Or the runtime would encode the bytes once more.
    return new Response(answer.body, {
      status: answer.status,
      headers: answer.headers,
      encodeBody: "manual",
    });
  }
  const base = `${url.origin}/v1/${store.namespace}/remotes/${remote.name}/`;
  const place = { base, served: url.href, source: notes.url ?? target.url };
  const relinked = rewriteLinks(readBlob(store, location), remote, place);
  const index =
    remote.preset === "cargo"
      ? cargoConfig(relinked, location.size, base, request.principal !== ANONYMOUS)
      : relinked;
  const body = request.isHead ? null : await streamedBody(index);
  const type = /json|html/.test(notes["content-type"] ?? "") ? notes["content-type"] : undefined;
  return new Response(body, {
    headers: {
      ...headers,
      "Cache-Control": "private, no-cache",
      "Content-Type": type ?? target.form.type,
      Vary: "Accept",
    },
  });
}

/** The origin's own. A client that does not decode gets the encoded bytes unlabelled, which Cloudflare then leaves alone. */
function fileHeaders(request: ApiRequest, notes: Notes): Record<string, string> {
  const {
    "content-type": type,
    "content-encoding": encoding,
    "content-disposition": name,
    "last-modified": time,
  } = notes;
  // Cloudflare replaces the client's header with its own.
  const accepted =
    (request.raw.cf?.clientAcceptEncoding as string | undefined) ?? request.header("Accept-Encoding") ?? "";
  const decodes =
    encoding !== undefined && accepted.split(",").some((each) => each.replace(/;.*/, "").trim() === encoding);
  return {
    // No page of this service may be made to load an origin's file as its script or style.
    ...(type !== undefined && !/script|css/i.test(type) && { "Content-Type": type }),
    ...(decodes && { "Content-Encoding": encoding }),
    ...(name !== undefined && { "Content-Disposition": name }),
    ...(time !== undefined && { "Last-Modified": time }),
  };
}

async function postThrough(request: ApiRequest): Promise<Response> {
  const path = pathIn(request.url);
  if (!AUDIT.test(path))
    throw new EdgecasError(
      "method_not_allowed",
      "a remote is only read from; of all POSTs it passes on that of npm audit",
    );
  const target = targetOf(await findRemote(request.store, request.param("name")), path);
  const headers = ["Accept", "Content-Type", "Content-Encoding"].flatMap((name) => {
    const value = request.header(name);
    return value === undefined ? [] : [[name, value] as const];
  });
  const question = await collect(request.encodedBody(limits.jsonBytes));
  const { status, type, body } = await post(request.env, target, Object.fromEntries(headers), question);
  return new Response(body, { status, headers: { "Content-Type": type, "Cache-Control": "no-store" } });
}

/** Not the router's parameter, which loses a final slash. */
function pathIn({ pathname, search }: URL): string {
  checkLimit(pathname.length + search.length, limits.urlLength, "the length of the path");
  return pathname.split("/").slice(5).join("/");
}

/** A file that is stored already is found by its digest alone. */
async function fetchUrl(request: ApiRequest): Promise<Response> {
  const { store } = request;
  const { url, sha256, notBefore } = await request.json(fetchRequest);
  const held = sha256 && (await store.index.locateOne(sha256));
  const { digest, source }: Pulled = held
    ? { digest: held, source: "cache" }
    : await pullThrough(store, targetOfUrl(await listRemotes(store), url), notBefore);
  if (sha256 && digest.hash !== sha256)
    throw digestMismatch(`the file at ${url.origin}${url.pathname}`, sha256, digest.hash);
  return json({ ref: blobRef(digest), size: digest.size, source });
}
