import type { JSX } from "preact";
import { lookUpsOf } from "../../model/builds/wording.ts";
import { formatRate } from "../../model/metrics/stats.ts";
import type { BuildsQuery, BuildSummary } from "../../model/schemas/builds.ts";
import { formatDuration, SECOND } from "../../model/units.ts";
import { useLoad } from "../loading.ts";
import { Tabs } from "../parts/forms.tsx";
import { Card, Page } from "../parts/layout.tsx";
import { filterIn, NoneListed, provenanceColumns, ProvenanceFilters } from "../parts/provenance.tsx";
import { Loaded } from "../parts/states.tsx";
import { Table } from "../parts/table.tsx";
import { Badge, Time } from "../parts/values.tsx";
import { hrefOf, type Place } from "../place.ts";
import { useSession } from "../session.ts";

export function Builds({ query }: Place): JSX.Element {
  const { builds } = useSession();
  const wanted = { ...filterIn(query), state: query.state as BuildsQuery["state"], after: query.after };
  const list = useLoad(() => builds.list(wanted), [wanted], 5 * SECOND);
  return (
    <Page
      title="Builds"
      about="Those that went through a proxy, the latest first."
      tools={<Tabs name="state" of={["all", "running", "succeeded", "failed", "cancelled"]} />}
    >
      <ProvenanceFilters />
      <Card>
        <Loaded of={list}>
          {({ builds: rows, next }) => (
            <Table<BuildSummary>
              rows={rows}
              next={next}
              empty={<NoneListed example="edgecas proxy -- bazel build //..." next={next} />}
              columns={[
                ["State", ({ state }) => <Badge state={state} />],
                [
                  "Build",
                  ({ id, tool, provenance }) => (
                    <a class="mono" href={hrefOf("builds", id)} title={provenance?.command}>
                      {provenance?.command ?? `${tool} ${id}`}
                    </a>
                  ),
                  "wide",
                ],
                ...provenanceColumns(rows),
                ["Started", ({ startedAt }) => <Time at={startedAt} />],
                ["Took", ({ startedAt, endedAt }) => formatDuration(endedAt - startedAt), "number"],
                ["Hit rate", (build) => formatRate(lookUpsOf(build)), "number"],
              ]}
            />
          )}
        </Loaded>
      </Card>
    </Page>
  );
}
