import type { JSX } from "preact";
import type { ExecutionSummary } from "../../model/actions/execution.ts";
import type { ExecutionsQuery } from "../../model/schemas/action.ts";
import { formatDuration, SECOND } from "../../model/units.ts";
import { useLoad } from "../loading.ts";
import { Tabs } from "../parts/forms.tsx";
import { Card, Page } from "../parts/layout.tsx";
import { filterIn, NoneListed, provenanceColumns, ProvenanceFilters } from "../parts/provenance.tsx";
import { Loaded } from "../parts/states.tsx";
import { Table } from "../parts/table.tsx";
import { Badge, stateOf, Time } from "../parts/values.tsx";
import { hrefOf, type Place } from "../place.ts";
import { useSession } from "../session.ts";

export function Executions({ query }: Place): JSX.Element {
  const { api } = useSession();
  const { q, state, after } = query;
  // The service's state "failed" leaves out the commands that ran and exited with an error.
  const ending = state === "failed" ? { failed: true } : { state: state as ExecutionsQuery["state"] };
  const wanted = { ...filterIn(query), q, after, ...ending, limit: 50 };
  const page = useLoad(() => api.executions(wanted), [wanted], 3 * SECOND);
  return (
    <Page
      title="Executions"
      about="Those of the last day. A cache hit leaves none."
      tools={<Tabs name="state" of={["all", "queued", "running", "finished", "failed", "cancelled"]} />}
    >
      <ProvenanceFilters command="q" />
      <Card>
        <Loaded of={page}>
          {({ items, next }) => (
            <Table<ExecutionSummary>
              rows={items}
              next={next}
              empty={<NoneListed example="edgecas run -- echo hello" next={next} />}
              columns={[
                ["State", (row) => <Badge state={stateOf(row)} />],
                [
                  "Command",
                  ({ id, title }) => (
                    <a class="mono" href={hrefOf("executions", id)} title={title}>
                      {title || "the image's entry point"}
                    </a>
                  ),
                  "wide",
                ],
                ...provenanceColumns(items),
                ["Submitted", ({ queuedAt }) => <Time at={queuedAt} />],
                ["Waited", ({ times }) => times && formatDuration(times.queuedMs), "number"],
                ["Ran", ({ times }) => times && formatDuration(times.runMs), "number"],
              ]}
            />
          )}
        </Loaded>
      </Card>
    </Page>
  );
}
