import { EdgecasError } from "../../model/errors.ts";
import { graphQuery, graphRequest, parseGraph } from "../../model/schemas/graph.ts";
import type { Graph } from "../execution/graphs/graph.ts";
import { fixInputs } from "../execution/graphs/graph-inputs.ts";
import { pinGraph } from "../execution/graphs/graph-pins.ts";
import type { ApiRequest } from "../http/request.ts";
import { json } from "../http/responses.ts";
import type { Route } from "../http/route.ts";
import { checkDatabaseRoom } from "../namespaces/database-room.ts";
import { callObject } from "../platform/faults.ts";

export const graphRoutes: Route[] = [
  {
    method: "POST",
    path: "/v1/:ns/graphs",
    right: "execute",
    summary: "Start a job graph",
    query: graphQuery,
    body: graphRequest,
    handle: postGraph,
  },
  {
    method: "GET",
    path: "/v1/:ns/graphs/:id",
    right: "read",
    summary: "Read a graph's jobs",
    query: graphQuery,
    handle: getGraph,
  },
  {
    method: "GET",
    path: "/v1/:ns/graphs/:id/edges",
    right: "read",
    summary: "List what each job needs",
    handle: getEdges,
  },
  {
    method: "DELETE",
    path: "/v1/:ns/graphs/:id",
    right: "execute",
    summary: "Cancel a graph",
    handle: cancelGraph,
  },
];

async function postGraph(request: ApiRequest): Promise<Response> {
  const store = request.submitting;
  const query = request.query(graphQuery);
  const jobs = await fixInputs(store, parseGraph(await request.untypedJson()));
  const id = crypto.randomUUID();
  await checkDatabaseRoom(store, "names");
  await pinGraph(store, id);
  const view = await callGraph(request, id, (graph) =>
    graph.start(
      {
        id,
        namespace: store.namespace,
        scope: store.scope,
        fallback: store.fallback,
        provenance: store.provenance,
      },
      jobs,
      query,
    ),
  );
  return json(view, view.state === "running" ? 202 : 200, {
    Location: `/v1/${store.namespace}/graphs/${id}`,
  });
}

async function getGraph(request: ApiRequest): Promise<Response> {
  const query = request.query(graphQuery);
  return json(await callGraph(request, request.param("id"), (graph) => graph.status(query)));
}

async function getEdges(request: ApiRequest): Promise<Response> {
  return json({ jobs: await callGraph(request, request.param("id"), async (graph) => graph.edges()) });
}

async function cancelGraph(request: ApiRequest): Promise<Response> {
  return json(await callGraph(request, request.param("id"), (graph) => graph.cancel(request.store.scope)));
}

function callGraph<T>(
  { env, store }: ApiRequest,
  id: string,
  call: (graph: DurableObjectStub<Graph>) => Promise<T>,
): Promise<T> {
  if (!/^[0-9a-f-]{36}$/.test(id))
    throw new EdgecasError("not_found", "there is no such graph; its id is a UUID");
  return callObject(env.GRAPHS, `${store.namespace}/${id}`, call);
}
