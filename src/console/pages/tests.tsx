import type { JSX } from "preact";
import type { TestRun } from "../../model/schemas/builds.ts";
import { formatDuration } from "../../model/units.ts";
import { useLoad } from "../loading.ts";
import { TextFilter } from "../parts/forms.tsx";
import { Card, Page } from "../parts/layout.tsx";
import { provenanceColumns } from "../parts/provenance.tsx";
import { Loaded } from "../parts/states.tsx";
import { Table } from "../parts/table.tsx";
import { Badge, shortened, Time } from "../parts/values.tsx";
import { hrefOf, type Place } from "../place.ts";
import { useSession } from "../session.ts";

export function Tests({ query: { prefix } }: Place): JSX.Element {
  const { builds } = useSession();
  const tests = useLoad(() => builds.tests(prefix), [prefix]);
  return (
    <Page
      title="Tests"
      about={
        prefix
          ? "The first 50 with such a label."
          : "Those that have lately both passed and failed on the same inputs."
      }
      tools={<TextFilter name="prefix" label="Find by label, like //app" />}
    >
      <Card>
        <Loaded of={tests}>
          {(rows) => (
            <Table
              rows={rows}
              empty={
                prefix ? "No build has run a test whose label starts like this." : "No test has been flaky."
              }
              columns={[
                [
                  "Test",
                  ({ label }) => (
                    <a class="mono" href={hrefOf("tests", label)}>
                      {label}
                    </a>
                  ),
                  "wide",
                ],
                ["Recent runs", ({ runs }) => runs, "number"],
                ["Failed runs", ({ failed }) => failed, "number"],
                ["Flaky runs", ({ flaky }) => flaky, "number"],
                ["Last run", ({ lastAt }) => <Time at={lastAt} />],
              ]}
            />
          )}
        </Loaded>
      </Card>
    </Page>
  );
}

export function TestHistory({ id, query: { after } }: Place): JSX.Element {
  const { builds } = useSession();
  const page = useLoad(() => builds.testRuns(id, after), [id, after]);
  return (
    <Page title={id} about="Each build that ran this test, the latest first. Cache hits are left out.">
      <Card>
        <Loaded of={page}>
          {({ items, next }) => (
            <Table<TestRun>
              rows={items}
              next={next}
              empty="No build that is still kept has run it."
              columns={[
                ["Outcome", ({ outcome }) => <Badge state={outcome} />],
                [
                  "Build",
                  ({ build, at }) => (
                    <a href={hrefOf("builds", build)}>
                      <Time at={at} />
                    </a>
                  ),
                ],
                ["Inputs", ({ inputs }) => <code>{inputs === null ? "unknown" : shortened(inputs)}</code>],
                [
                  "Flaky",
                  ({ flaky }) => flaky && <span class="badge warn">passed and failed on these inputs</span>,
                  "wide",
                ],
                ...provenanceColumns(items, false).filter(([heading]) => heading !== "Repository"),
                ["Scope", ({ scope }) => scope || "main"],
                ["Took", ({ ms }) => formatDuration(ms), "number"],
              ]}
            />
          )}
        </Loaded>
      </Card>
    </Page>
  );
}
