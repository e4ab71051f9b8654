/** Nodes, and objects under keys. */
import * as z from "zod";
import { encodeNode } from "../../model/artifacts/data-node.ts";
import { type Link, linkRef } from "../../model/artifacts/reference.ts";
import { fromBase64, toBase64 } from "../../model/bytes.ts";
import { parseHash } from "../../model/content/digest.ts";
import { entryKey, reference } from "../../model/schemas/fields.ts";
import { nodeRequest } from "../../model/schemas/names.ts";
import { refQuery } from "../../model/schemas/storage.ts";
import type { ApiRequest } from "../http/request.ts";
import { json } from "../http/responses.ts";
import type { Route } from "../http/route.ts";
import { checkLinks, linksTo, linkTo, readNode } from "../names/links.ts";
import { getObject, putObject } from "../names/objects.ts";
import { putBlobs } from "../store/blobs/write.ts";

const objectRequest = z.strictObject({ key: entryKey, ref: reference, ifAbsent: z.boolean().default(false) });

const keyRequest = objectRequest.pick({ key: true });

export const nodeRoutes: Route[] = [
  {
    method: "POST",
    path: "/v1/:ns/nodes",
    right: "store",
    summary: "Make a node",
    body: nodeRequest,
    handle: postNode,
  },
  { method: "GET", path: "/v1/:ns/nodes/:hash", right: "read", summary: "Read a node", handle: getNode },
  {
    method: "GET",
    path: "/v1/:ns/link",
    right: "read",
    summary: "Find the object that a reference names",
    query: refQuery,
    handle: getLink,
  },
  {
    method: "POST",
    path: "/v1/:ns/objects",
    right: "write",
    summary: "Keep an object under a key",
    body: objectRequest,
    handle: postObject,
  },
  {
    method: "POST",
    path: "/v1/:ns/objects/find",
    right: "read",
    summary: "Find an object by its key",
    body: keyRequest,
    handle: findObject,
  },
];

async function postNode(request: ApiRequest): Promise<Response> {
  const { store } = request;
  const { data, refs } = await request.json(nodeRequest);
  const links = await linksTo(store, refs, "the node");
  const blob = encodeNode({ data: fromBase64(data), links });
  await checkLinks(store, links, "the node", (node) => links.includes(node));
  await putBlobs(store, [blob]);
  return json(viewOf({ type: "node", ...blob.digest }), 201);
}

async function getNode(request: ApiRequest): Promise<Response> {
  const { link, data, links } = await readNode(request.store, {
    hash: parseHash(request.param("hash").replace(/^node:/i, "")),
  });
  return json({ ...viewOf(link), data: toBase64(data), refs: links.map(viewOf) });
}

async function getLink(request: ApiRequest): Promise<Response> {
  return json(viewOf(await linkTo(request.store, request.query(refQuery).ref, "the reference")));
}

async function postObject(request: ApiRequest): Promise<Response> {
  const { key, ref, ifAbsent } = await request.json(objectRequest);
  const link = await linkTo(request.store, ref, "the entry");
  await putObject(request.store, key, link, { writer: request.principal.name, ifAbsent });
  return json(viewOf(link));
}

async function findObject(request: ApiRequest): Promise<Response> {
  const link = await getObject(request.store, (await request.json(keyRequest)).key);
  return json({ found: link ? viewOf(link) : null });
}

function viewOf(link: Link): { ref: string; size: number } {
  return { ref: linkRef(link), size: link.size };
}
