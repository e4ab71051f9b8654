/** Collection, checking and backup. */
import { followQuery } from "../../model/schemas/action.ts";
import {
  backupQuery,
  digestsQuery,
  fsckRequest,
  gcRequest,
  restoreRequest,
} from "../../model/schemas/upkeep.ts";
import { SECOND } from "../../model/units.ts";
import type { ApiRequest } from "../http/request.ts";
import { json } from "../http/responses.ts";
import type { Route } from "../http/route.ts";
import { audited, checkRation } from "../namespaces/audit.ts";
import { callObject } from "../platform/faults.ts";
import { blobsAfter } from "../store/blobs/scans.ts";
import { exportRecords, importRecords } from "../upkeep/backup.ts";
import type { Order, Upkeep } from "../upkeep/upkeep.ts";

export const upkeepRoutes: Route[] = [
  {
    method: "POST",
    path: "/v1/:ns/gc",
    right: "admin",
    summary: "Start a collection",
    query: followQuery,
    body: gcRequest,
    handle: postGc,
  },
  {
    method: "POST",
    path: "/v1/:ns/fsck",
    right: "admin",
    summary: "Start a check",
    query: followQuery,
    body: fsckRequest,
    handle: postFsck,
  },
  {
    method: "GET",
    path: "/v1/:ns/upkeep",
    right: "admin",
    summary: "List collections and checks",
    handle: getJobs,
  },
  {
    method: "GET",
    path: "/v1/:ns/upkeep/:id",
    right: "admin",
    summary: "Follow a collection or a check",
    query: followQuery,
    handle: getJob,
  },
  {
    method: "GET",
    path: "/v1/:ns/digests",
    right: "admin",
    summary: "List all blobs",
    query: digestsQuery,
    handle: getDigests,
  },
  {
    method: "GET",
    path: "/v1/:ns/records",
    right: "admin",
    summary: "Export tags and cache entries",
    query: backupQuery,
    handle: getRecords,
  },
  {
    method: "POST",
    path: "/v1/:ns/records",
    right: "admin",
    summary: "Import tags and cache entries",
    body: restoreRequest,
    handle: postRecords,
  },
];

async function postGc(request: ApiRequest): Promise<Response> {
  const { id, ...options } = await request.json(gcRequest);
  if (!options.dryRun) await checkRation(request.store, "gc.start");
  const order = orderOf(request, id);
  const job = await callUpkeep(request, async (upkeep) => upkeep.collect(order, options));
  if (!options.dryRun && job.id === order.id)
    await audited(request.store, {
      actor: order.actor,
      action: "gc.start",
      subject: job.id,
      detail: options,
    });
  return answer(request, job.id);
}

async function postFsck(request: ApiRequest): Promise<Response> {
  const { id, ...options } = await request.json(fsckRequest);
  const order = orderOf(request, id);
  return answer(request, (await callUpkeep(request, async (upkeep) => upkeep.check(order, options))).id);
}

async function getJobs(request: ApiRequest): Promise<Response> {
  return json({ jobs: await callUpkeep(request, async (upkeep) => upkeep.jobs()) });
}

function getJob(request: ApiRequest): Promise<Response> {
  return answer(request, request.param("id"));
}

async function getDigests(request: ApiRequest): Promise<Response> {
  const { after, limit } = request.query(digestsQuery);
  const blobs = await blobsAfter(request.store, after, limit);
  return json({
    items: blobs.map(({ hash, size }) => ({ sha256: hash, size })),
    next: blobs[limit - 1]?.hash ?? null,
  });
}

async function getRecords(request: ApiRequest): Promise<Response> {
  return json(await exportRecords(request.store, request.query(backupQuery).after));
}

async function postRecords(request: ApiRequest): Promise<Response> {
  const { store, principal } = request;
  const { records } = await request.json(restoreRequest);
  const counts = await importRecords(store, principal.name, records);
  if (counts.entries > 0)
    await audited(store, {
      actor: principal.name,
      action: "entry.import",
      subject: store.namespace,
      detail: { entries: counts.entries },
    });
  return json(counts);
}

async function answer(request: ApiRequest, id: string): Promise<Response> {
  const waitMs = request.query(followQuery).wait * SECOND;
  const job = await callUpkeep(request, async (upkeep) => upkeep.follow(id, waitMs));
  return json(job, job.state === "running" ? 202 : 200);
}

function orderOf({ store, principal }: ApiRequest, id: string = crypto.randomUUID()): Order {
  return { id, namespace: store.namespace, actor: principal.name };
}

function callUpkeep<T>(
  { env, store }: ApiRequest,
  call: (upkeep: DurableObjectStub<Upkeep>) => Promise<T>,
): Promise<T> {
  return callObject(env.UPKEEP, store.namespace, call);
}
