import type { JSX } from "preact";
import { byOutcome } from "../../../model/builds/wording.ts";
import type { BuildSummary, BuildTarget } from "../../../model/schemas/builds.ts";
import { formatDuration, formatSize } from "../../../model/units.ts";
import { download } from "../../content.ts";
import { useLoad } from "../../loading.ts";
import { Action, TextFilter } from "../../parts/forms.tsx";
import { Card } from "../../parts/layout.tsx";
import { Table } from "../../parts/table.tsx";
import { Badge } from "../../parts/values.tsx";
import { currentPlace, hrefOf } from "../../place.ts";
import { useSession } from "../../session.ts";
import { LongList } from "./long-list.tsx";

const PAGE_ROWS = 20;

export function Targets({ build }: { build: BuildSummary }): JSX.Element | null {
  const { builds } = useSession();
  const { label = "" } = currentPlace().query;
  return (
    <LongList
      title="Targets"
      build={build}
      length={Object.values(build.targetCounts ?? {}).reduce((sum, amount) => sum + amount, 0)}
      filters={["label", "targets", "outputs"]}
      load={async () =>
        (await builds.targets(build.id)).sort((a, b) => byOutcome(a, b) || (a.label < b.label ? -1 : 1))
      }
    >
      {(all) => {
        const targets = all.filter((target) => target.label.includes(label));
        return (
          <>
            <Outcomes targets={targets} />
            <Outputs targets={targets} />
          </>
        );
      }}
    </LongList>
  );
}

function Outcomes({ targets }: { targets: BuildTarget[] }): JSX.Element {
  return (
    <Card
      title="Targets"
      tools={<TextFilter name="label" label="Filter by label" restarts={["targets", "outputs"]} />}
    >
      <Table
        rows={targets}
        param="targets"
        pageRows={PAGE_ROWS}
        empty="No target fits this filter."
        columns={[
          ["Outcome", ({ outcome }) => <Badge state={outcome} />],
          [
            "Target",
            ({ label, test }) => <code>{test ? <a href={hrefOf("tests", label)}>{label}</a> : label}</code>,
            "wide",
          ],
          ["Rule", ({ kind }) => kind],
          ["Test took", ({ test }) => test && (test.cached ? "cached" : formatDuration(test.ms)), "number"],
        ]}
      />
    </Card>
  );
}

function Outputs({ targets }: { targets: BuildTarget[] }): JSX.Element {
  const session = useSession();
  const files = targets.flatMap(({ label, outputs, moreOutputs }) =>
    outputs.map((file, at) => ({ ...file, label, isCut: moreOutputs && at === outputs.length - 1 })),
  );
  // Bazel names outputs that it never uploads, so the service is asked about those that are in view.
  const start = files.length > PAGE_ROWS ? Number(currentPlace().query.outputs) || 0 : 0;
  const digests = files.slice(start, start + PAGE_ROWS).flatMap(({ sha256 }) => sha256 ?? []);
  const { value: { missing = [] } = {} } = useLoad(
    () => session.api.json<{ missing: string[] }>("POST", "blobs/missing", { json: { digests } }),
    digests,
  );
  const rows = files.map((file) =>
    missing.includes(file.sha256 ?? "") ? { ...file, sha256: undefined } : file,
  );
  return (
    <Card title="Outputs">
      <Table
        rows={rows}
        param="outputs"
        pageRows={PAGE_ROWS}
        empty="These targets have made none."
        columns={[
          [
            "File",
            ({ name, sha256, isCut }) => (
              <>
                <code>{sha256 ? <a href={hrefOf("browse", `sha256:${sha256}`)}>{name}</a> : name}</code>
                {isCut && <span class="muted"> and more</span>}
              </>
            ),
            "wide",
          ],
          ["Target", ({ label }) => <code>{label}</code>],
          ["Size", ({ size }) => size !== undefined && formatSize(size), "number"],
          [
            "Download",
            ({ name, sha256, size = 0 }) =>
              sha256 ? (
                <Action
                  label="Download"
                  task={() =>
                    download(session, { ref: `sha256:${sha256}`, size }, name.split("/").at(-1) ?? name)
                  }
                />
              ) : (
                <span class="muted">not uploaded</span>
              ),
            "actions",
          ],
        ]}
      />
    </Card>
  );
}
