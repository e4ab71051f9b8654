import type { JSX } from "preact";
import { useMemo } from "preact/hooks";
import { type Dependency, type DependencyGraph, formatPackage } from "../../model/artifacts/dependencies.ts";
import { useLoad } from "../loading.ts";
import { type Box, Drawing } from "../parts/drawing.tsx";
import { TextFilter } from "../parts/forms.tsx";
import { Card, Page } from "../parts/layout.tsx";
import { Empty, Loaded } from "../parts/states.tsx";
import { Table } from "../parts/table.tsx";
import { Ref } from "../parts/values.tsx";
import { hrefOf, type Place, withFilters } from "../place.ts";
import { useSession } from "../session.ts";

export function Dependencies({ query: { name, reverse } }: Place): JSX.Element {
  return (
    <Page
      title={reverse ? "Who needs a package" : "Dependencies"}
      about="From what this namespace holds. Nothing is fetched."
      tools={
        <>
          <TextFilter name="name" label="A package" restarts={["findings"]} />
          <a
            class="button"
            href={hrefOf("dependencies", "", { name, reverse: reverse ? undefined : "true" })}
          >
            {reverse ? "What it needs" : "Who needs it"}
          </a>
        </>
      }
    >
      {name ? (
        <Resolved name={name} reverse={Boolean(reverse)} />
      ) : (
        <Card>
          <Empty>
            Name a package, like <code>team/app@stable</code>, <code>npm:express</code> or{" "}
            <code>pypi:requests</code>.
          </Empty>
        </Card>
      )}
    </Page>
  );
}

function Resolved({ name, reverse }: { name: string; reverse: boolean }): JSX.Element {
  const { names } = useSession();
  const graph = useLoad(() => names.dependencies(name, reverse), [name, reverse]);
  return <Loaded of={graph}>{(value) => <Shown graph={value} />}</Loaded>;
}

function Shown({ graph }: { graph: DependencyGraph }): JSX.Element {
  const { packages, dependencies, conflicts, cycles } = graph;
  const problems = dependencies.filter(
    ({ problem, optional }) => problem === "malformed" || (problem && !optional),
  );
  const idOf = ({ to, package: name, range }: Dependency): string => to ?? `${name} ${range}`;
  const boxes = new Map<string, Box>([
    ...packages.map((release): [string, Box] => [
      release.id,
      {
        title: formatPackage(release),
        detail: release.version,
        tone: conflicts.some((conflict) => conflict.package === formatPackage(release)) ? "warn" : "good",
        href: withFilters({ name: release.id, findings: undefined }),
      },
    ]),
    ...problems.map((problem): [string, Box] => [
      idOf(problem),
      {
        title: problem.package,
        detail: `${problem.problem ?? ""} · ${problem.range}`,
        tone: "bad",
      },
    ]),
  ]);
  const needs = useMemo(() => {
    const byOwner = Map.groupBy(dependencies, ({ from }) => from);
    return Array.from(boxes.keys(), (id): [string, string[]] => [
      id,
      [...new Set((byOwner.get(id) ?? []).map(idOf))].filter((other) => boxes.has(other)),
    ]);
  }, [graph]);
  const findings = [
    ...problems.map(({ problem = "", from, package: name, range }) => [
      problem,
      `${from} needs ${name} ${range}`,
    ]),
    ...conflicts.map(({ package: name, versions }) => [
      "conflict",
      `${name} is there as ${versions.join(" and ")}`,
    ]),
    ...cycles.map((group) => ["cycle", group.join(", ")]),
  ];
  return (
    <>
      <Card>
        {needs.length > 0 ? (
          <Drawing needs={needs} what="packages" boxOf={(id) => boxes.get(id) as Box} />
        ) : (
          <Empty>Nothing here needs it.</Empty>
        )}
      </Card>
      <Card title="Findings">
        <Table
          rows={findings}
          param="findings"
          empty="Nothing is absent, and there is no conflict and no cycle."
          columns={[
            ["Kind", ([kind]) => kind],
            ["What", ([, text]) => text, "wide"],
          ]}
        />
      </Card>
      <Card title="Packages">
        <Table
          rows={packages}
          empty="None."
          columns={[
            ["Package", ({ id }) => <a href={hrefOf("dependencies", "", { name: id })}>{id}</a>, "wide"],
            ["From", ({ files }) => files[0]?.tag ?? "A remote"],
            ["Reference", ({ files }) => files[0] && <Ref to={files[0].ref} />],
          ]}
        />
      </Card>
    </>
  );
}
