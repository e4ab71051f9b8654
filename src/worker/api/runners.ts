/** The routes that runners call. */
import { EdgecasError } from "../../model/errors.ts";
import { DEFAULT_POOL, parseLabel } from "../../model/names.ts";
import {
  idleQuery,
  type LeaseAnswer,
  leaseRequest,
  renewal,
  renewals,
  report,
  type RunnerInfo,
} from "../../model/schemas/runner.ts";
import { SECOND } from "../../model/units.ts";
import { authorize } from "../access/authorize.ts";
import { ADMIN } from "../access/principal.ts";
import { acceptReport } from "../execution/actions/report.ts";
import { callPool, openIdleSocket } from "../execution/scheduler/pools.ts";
import type { Scheduler } from "../execution/scheduler/scheduler.ts";
import type { ApiRequest } from "../http/request.ts";
import { json, noContent } from "../http/responses.ts";
import type { Route } from "../http/route.ts";
import { openStore } from "../store/store.ts";

const leaveRequest = renewal.pick({ runner: true });

export const runnerRoutes: Route[] = [
  {
    method: "POST",
    path: "/runner/v1/:pool/join",
    right: "run",
    summary: "Join a pool",
    body: leaseRequest,
    handle: join,
  },
  {
    method: "POST",
    path: "/runner/v1/:pool/leave",
    right: "run",
    summary: "Leave a pool",
    body: leaveRequest,
    handle: leave,
  },
  {
    method: "POST",
    path: "/runner/v1/:pool/leases",
    right: "run",
    summary: "Wait for an action",
    body: leaseRequest,
    handle: lease,
  },
  {
    method: "GET",
    path: "/runner/v1/:pool/idle",
    right: "run",
    summary: "Wait on a WebSocket, which closes when there is work",
    query: idleQuery,
    handle: idle,
  },
  {
    method: "POST",
    path: "/runner/v1/:pool/renewals",
    right: "run",
    summary: "Renew a runner's leases, and send their logs",
    body: renewals,
    handle: renewAll,
  },
  {
    method: "POST",
    path: "/runner/v1/:pool/leases/:lease/renew",
    right: "run",
    summary: "Renew a lease, and send logs",
    body: renewal,
    handle: renew,
  },
  {
    method: "POST",
    path: "/runner/v1/:pool/leases/:lease/report",
    right: "run",
    summary: "Report an action's end",
    body: report,
    handle: finish,
  },
];

async function join(request: ApiRequest): Promise<Response> {
  const runner = confined(request, (await request.json(leaseRequest)).runner);
  await callOwnPool(request, (pool) => pool.join(runner));
  return noContent();
}

async function leave(request: ApiRequest): Promise<Response> {
  const runner = ownId(request, (await request.json(leaveRequest)).runner);
  await callOwnPool(request, (pool) => pool.leave(runner));
  return noContent();
}

async function lease(request: ApiRequest): Promise<Response> {
  const { runner, wait, ahead } = await request.json(leaseRequest);
  const own = confined(request, runner);
  return json({
    lease: await callOwnPool(request, async (pool) => pool.lease(own, wait * SECOND, ahead)),
    // The Scheduler is awake for as long as a container runs.
    ...(request.principal.runner === undefined && { maySleep: true }),
  } satisfies LeaseAnswer);
}

async function idle(request: ApiRequest): Promise<Response> {
  const { runner, slots } = request.query(idleQuery);
  if (request.header("Upgrade")?.toLowerCase() !== "websocket")
    throw new EdgecasError("invalid_request", 'this route opens a WebSocket, and needs "Upgrade: websocket"');
  const webSocket = await openIdleSocket({ schedulers: request.env.SCHEDULERS }, poolIn(request), {
    runner: ownId(request, runner),
    slots,
  });
  return new Response(null, { status: 101, webSocket });
}

async function renewAll(request: ApiRequest): Promise<Response> {
  const { runner, leases } = await request.json(renewals);
  const own = { runner: ownId(request, runner), leases };
  return json({
    lost: await callOwnPool(request, async (pool) => pool.renewAll(own)),
  });
}

async function renew(request: ApiRequest): Promise<Response> {
  const { runner, logs, ahead } = await request.json(renewal);
  const id = ownId(request, runner);
  await callOwnPool(request, async (pool) => pool.renew(request.param("lease"), id, logs, ahead));
  return noContent();
}

async function finish(request: ApiRequest): Promise<Response> {
  const body = await request.json(report);
  if (body.namespace !== undefined)
    await authorize(request.principal, "store", openStore(request.env, body.namespace));
  const lease = { pool: poolIn(request), lease: request.param("lease"), writer: request.principal.name };
  await acceptReport(request.env, lease, { ...body, runner: ownId(request, body.runner) });
  return noContent();
}

function callOwnPool<T>(
  request: ApiRequest,
  call: (pool: DurableObjectStub<Scheduler>) => Promise<T>,
): Promise<T> {
  return callPool({ schedulers: request.env.SCHEDULERS }, poolIn(request), call);
}

/** Containers serve only the default pool. */
function poolIn(request: ApiRequest): string {
  const pool = parseLabel("pool", request.param("pool"));
  if (request.principal.runner === undefined || pool === DEFAULT_POOL) return pool;
  throw new EdgecasError("forbidden", `a container serves only the pool "${DEFAULT_POOL}"`);
}

/** The Scheduler's name for a runner. It holds the token's, so that no token can speak for another's runner. */
function ownId({ principal }: ApiRequest, id: string): string {
  if (principal.runner === undefined) return principal === ADMIN ? id : `${id}@${principal.name}`;
  if (principal.runner === id) return id;
  throw new EdgecasError("forbidden", `"${principal.runner}" may speak only for itself`);
}

/** A caller that is bound to a namespace gets only its work, whatever it asks for. */
function confined(request: ApiRequest, runner: RunnerInfo): RunnerInfo {
  return {
    ...runner,
    id: ownId(request, runner.id),
    namespace: request.principal.namespace ?? runner.namespace,
  };
}
