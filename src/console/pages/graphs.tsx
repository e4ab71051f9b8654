import type { JSX } from "preact";
import { useRef } from "preact/hooks";
import type { GraphSummary, JobView } from "../../model/actions/graph.ts";
import { formatDuration, SECOND } from "../../model/units.ts";
import { useLoad } from "../loading.ts";
import { type Box, Drawing } from "../parts/drawing.tsx";
import { Action } from "../parts/forms.tsx";
import { Card, Page } from "../parts/layout.tsx";
import {
  filterIn,
  NoneListed,
  provenanceColumns,
  ProvenanceFilters,
  ProvenanceHeading,
} from "../parts/provenance.tsx";
import { Loaded } from "../parts/states.tsx";
import { Table } from "../parts/table.tsx";
import { Badge, formatNumber, Ref, stateOf, Time, toneOf } from "../parts/values.tsx";
import { hrefOf, type Place } from "../place.ts";
import { useSession } from "../session.ts";

export function Graphs({ query }: Place): JSX.Element {
  const { api } = useSession();
  const graphs = useLoad(() => api.graphs(filterIn(query)), [query], 10 * SECOND);
  return (
    <Page title="Job graphs" about="The latest 25 of the last day.">
      <ProvenanceFilters />
      <Card>
        <Loaded of={graphs}>
          {(rows) => (
            <Table<GraphSummary>
              rows={rows}
              empty={<NoneListed example="edgecas graph graph.json" />}
              columns={[
                ["State", ({ state }) => <Badge state={state} />],
                [
                  "Graph",
                  ({ id, provenance }) => (
                    <a class="mono" href={hrefOf("graphs", id)} title={provenance?.command}>
                      {provenance?.command ?? id}
                    </a>
                  ),
                  "wide",
                ],
                ...provenanceColumns(rows),
                ["Started", ({ startedAt }) => <Time at={startedAt} />],
                ["Jobs", ({ jobs }) => formatNumber(jobs), "number"],
              ]}
            />
          )}
        </Loaded>
      </Card>
    </Page>
  );
}

export function Graph({ id }: Place): JSX.Element {
  const { api, may } = useSession();
  const edges = useLoad(() => api.graphEdges(id), [id]);
  const isLive = useRef(true);
  const graph = useLoad(() => api.graphChanges(id, 0), [id], isLive.current ? 2 * SECOND : undefined);
  isLive.current = (graph.value?.state ?? "running") === "running";
  const cancel = may("execute") && graph.value?.state === "running" && (
    <Action
      label="Cancel"
      confirm="Cancel all jobs that have not ended?"
      task={() => api.cancelGraph(id).then(graph.reload)}
    />
  );
  return (
    <Page
      title="Job graph"
      about={
        <ProvenanceHeading of={graph.value?.provenance} page="graphs">
          <code>{id}</code>
        </ProvenanceHeading>
      }
      tools={
        <>
          {graph.value && <Badge state={graph.value.state} />}
          {cancel}
        </>
      }
    >
      <Loaded of={graph}>
        {({ jobs }) => (
          <>
            <Card>
              <Loaded of={edges}>
                {(needs) => <Drawing needs={needs} what="jobs" boxOf={(name) => boxOf(name, jobs[name])} />}
              </Loaded>
            </Card>
            <Card title="Jobs">
              <Table
                rows={Object.entries(jobs)}
                empty="The graph has no jobs."
                columns={[
                  ["State", ([, job]) => <Badge state={stateOf(job)} />],
                  [
                    "Job",
                    ([name, { execution }]) =>
                      execution ? <a href={hrefOf("executions", execution)}>{name}</a> : name,
                  ],
                  [
                    "Outputs",
                    ([, { outputs = {}, error }]) =>
                      error ? (
                        <span title={error.message}>{error.message}</span>
                      ) : (
                        Object.entries(outputs).map(([name, ref]) => (
                          <span class="pair" key={name}>
                            {name} <Ref to={ref} />
                          </span>
                        ))
                      ),
                    "wide",
                  ],
                  ["Ran", ([, { times }]) => times && formatDuration(times.runMs), "number"],
                ]}
              />
            </Card>
          </>
        )}
      </Loaded>
    </Page>
  );
}

function boxOf(name: string, job: JobView = { state: "pending" }): Box {
  return {
    title: name,
    detail: stateOf(job) + (job.times ? ` · ${formatDuration(job.times.runMs)}` : ""),
    tone: toneOf(stateOf(job)),
    href: job.execution && hrefOf("executions", job.execution),
  };
}
