import type { JSX } from "preact";
import { type Execution, hasEnded } from "../../model/actions/execution.ts";
import type { ActionFacts } from "../../model/actions/explain.ts";
import { fromBase64 } from "../../model/bytes.ts";
import { ActionResultSchema, decodeMessage } from "../../model/reapi.ts";
import { shellWords } from "../../model/text/shell-words.ts";
import { plainText } from "../../model/text/terminal.ts";
import { formatDuration, formatSize } from "../../model/units.ts";
import { useFollowing } from "../following.ts";
import { useLoad } from "../loading.ts";
import { Action } from "../parts/forms.tsx";
import { Card, Facts, Figures, Page } from "../parts/layout.tsx";
import { Log } from "../parts/log.tsx";
import { ProvenanceHeading } from "../parts/provenance.tsx";
import { Empty, Loaded, Problem } from "../parts/states.tsx";
import { Table } from "../parts/table.tsx";
import { Badge, Copy, Ref, stateOf } from "../parts/values.tsx";
import { type Comparison, EARLIER_FAILED, WhyMissed } from "../parts/why-missed.tsx";
import { go, hrefOf, type Place, withFilters } from "../place.ts";
import { type Session, useSession } from "../session.ts";

export function ExecutionPage({ id, query }: Place): JSX.Element {
  const session = useSession();
  const { api, may } = session;
  const following = useFollowing(id);
  const facts = useLoad(() => api.facts({ execution: id }), [id]);
  const { value: provenance } = useLoad(() => api.provenanceOf(id), [id]);
  const { execution } = following.value ?? {};
  const rerun = async (): Promise<void> => go(hrefOf("executions", (await api.rerun(id)).id ?? id));
  const tools = execution && (
    <>
      <a class="button" href={withFilters({ why: query.why ? undefined : "1" })}>
        Why did this miss?
      </a>
      {may("execute") &&
        (hasEnded(execution) ? (
          <Action label="Rerun" task={rerun} />
        ) : (
          <Action label="Cancel" confirm="Cancel this execution?" task={() => api.cancelExecution(id)} />
        ))}
    </>
  );
  return (
    <Page
      title="Execution"
      about={
        <ProvenanceHeading of={provenance} page="executions">
          <code>{id}</code> <Copy text={id} what="the execution's id" />
        </ProvenanceHeading>
      }
      tools={tools}
    >
      <Loaded of={following}>
        {({ execution: shown, log, cut }) => (
          <>
            <Problem
              message={
                shown.error?.message ?? (shown.limit && `it was stopped at its limit "${shown.limit}"`)
              }
            />
            <Summary {...shown} />
            {query.why && (
              <Card title="Against the previous run of this command">
                <WhyMissed id={id} load={() => compareWithEarlier(session, id)} />
              </Card>
            )}
            <Card
              title={cut ? "Log, without its start" : "Log"}
              tools={log && <Copy text={plainText(log)} what="the log" />}
            >
              {log ? (
                <Log text={log} follows />
              ) : (
                <Empty>
                  {shown.waiting ?? (hasEnded(shown) ? "It printed nothing." : "Nothing so far.")}
                </Empty>
              )}
            </Card>
            <div class="columns">
              <Card title="Action">
                <Loaded of={facts}>{(value) => <ActionView {...value} />}</Loaded>
              </Card>
              <Card title="Outputs">
                <Table
                  rows={outputsOf(shown)}
                  empty={hasEnded(shown) ? "It has left none." : "None yet."}
                  columns={[
                    ["Name", ([name]) => <code>{name}</code>, "wide"],
                    ["Reference", ([, ref]) => <Ref to={ref} />],
                  ]}
                />
              </Card>
            </div>
          </>
        )}
      </Loaded>
    </Page>
  );
}

function Summary(execution: Execution): JSX.Element {
  const { times, usage, machine, exitCode, attempts } = execution;
  const duration = (ms: number | undefined): string => (ms === undefined ? "–" : formatDuration(ms));
  return (
    <Figures
      of={[
        [
          "State",
          <Badge state={stateOf(execution)} />,
          exitCode === undefined ? "" : `exit code ${exitCode}`,
        ],
        ["Waited", duration(times?.queuedMs), attempts > 1 ? `attempt ${attempts}` : ""],
        ["Ran", duration(times?.runMs), machine && `on ${machine.name}`],
        ["Transfers", duration(times && times.fetchMs + times.uploadMs)],
        [
          "CPU",
          duration(usage?.cpuMs),
          usage?.peakMemoryBytes ? `${formatSize(usage.peakMemoryBytes)} of memory` : "",
        ],
      ]}
    />
  );
}

function ActionView({ argument, env, setting, input, rootfs }: ActionFacts): JSX.Element {
  const command = shellWords(argument.map(([, word]) => word));
  const lines = (pairs: [string, string][]): JSX.Element | false =>
    pairs.length > 0 && <pre>{pairs.map((pair) => pair.join("=")).join("\n")}</pre>;
  return (
    <Facts
      of={[
        [
          "Command",
          <>
            <pre>{command}</pre> <Copy text={command} what="the command" />
          </>,
        ],
        ["Input", "ref" in input && <Ref to={input.ref} />],
        ["Root", rootfs && "ref" in rootfs && <Ref to={rootfs.ref} />],
        ["Variables", lines(env)],
        ["Settings", lines(setting.filter(([name]) => name !== "layout"))],
      ]}
    />
  );
}

function outputsOf({ outputs = {}, actionResult = "" }: Execution): [name: string, ref: string][] {
  const { outputFiles, outputDirectories } = decodeMessage(
    ActionResultSchema,
    fromBase64(actionResult),
    "internal",
  );
  const names: Record<string, string | undefined> = { "fd:1": "standard output", "fd:2": "standard error" };
  return [
    ...outputFiles.map(({ path, digest }): [string, string] => [path, `sha256:${digest?.hash ?? ""}`]),
    ...outputDirectories.map(({ path, rootDirectoryDigest: root, treeDigest }): [string, string] => [
      path,
      root ? `tree:${root.hash}` : `sha256:${treeDigest?.hash ?? ""}`,
    ]),
    ...Object.entries(outputs)
      .reverse()
      .map(([name, { ref }]): [string, string] => [names[name] ?? name, ref]),
  ];
}

async function compareWithEarlier({ api }: Session, id: string): Promise<Comparison> {
  const now = await api.facts({ execution: id });
  const { items, next } = await api.executions({
    q: now.argument
      .map(([, word]) => word)
      .join(" ")
      .slice(0, 190)
      .toWellFormed(),
    limit: 1000,
  });
  const position = items.findIndex((item) => item.id === id);
  const previous = items.slice(position + 1).find(({ title }) => title === items[position]?.title);
  if (!previous)
    return {
      verdict:
        position >= 0 && next === null
          ? "This command has not run before in the last day."
          : "No earlier run of this command is among the latest executions. Older ones were not searched.",
    };
  const [before, link, state] = [
    await api.facts({ execution: previous.id }),
    hrefOf("executions", previous.id),
    stateOf(previous),
  ];
  const causes: Record<string, string | undefined> = {
    failed: EARLIER_FAILED,
    cancelled: "That run was cancelled, so it left no result.",
    queued: "That run has not ended.",
    running: "That run has not ended.",
  };
  if (JSON.stringify(before) !== JSON.stringify(now))
    return {
      link,
      verdict: `The action differs from that of the earlier run. ${causes[state] ?? ""}`,
      pair: [before, now],
    };
  const cause = causes[state] ?? "That run succeeded. The records do not say why its result was not used.";
  return { link, verdict: `The action is the same as in the earlier run. ${cause}` };
}
