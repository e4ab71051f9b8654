import type { JSX } from "preact";
import { useMemo, useRef } from "preact/hooks";
import type { ConsoleLog } from "../../../client/http/builds-api.ts";
import { cacheFiguresOf, describeTargets } from "../../../model/builds/wording.ts";
import type { BuildOverview, TimedStep } from "../../../model/schemas/builds.ts";
import { plainText } from "../../../model/text/terminal.ts";
import { formatDuration, KiB, MINUTE, SECOND } from "../../../model/units.ts";
import { save } from "../../content.ts";
import { useLoad } from "../../loading.ts";
import { Action } from "../../parts/forms.tsx";
import { Card, Facts, Page } from "../../parts/layout.tsx";
import { Log } from "../../parts/log.tsx";
import { ProvenanceLine } from "../../parts/provenance.tsx";
import { Loaded } from "../../parts/states.tsx";
import { Table } from "../../parts/table.tsx";
import { Badge, Copy, Time } from "../../parts/values.tsx";
import { go, hrefOf, type Place } from "../../place.ts";
import { useSession } from "../../session.ts";
import { Actions } from "./actions.tsx";
import { Failures } from "./failures.tsx";
import { Targets } from "./targets.tsx";

const LIVE_MS = 2 * SECOND;
/** As long as a proxy holds its reports in an outage. */
const AWAITED_MS = 10 * MINUTE;
const SHOWN_LENGTH = 256 * KiB;

export function Build({ id }: Place): JSX.Element {
  const { builds, may } = useSession();
  // Bazel prints its link a moment before its first report, so a build that is not there is asked for a while longer.
  const giveUpAt = useMemo(() => Date.now() + AWAITED_MS, [id]);
  const isLive = useRef(true);
  const overview = useLoad(() => builds.overview(id), [id], isLive.current ? LIVE_MS : undefined);
  const build = overview.value;
  isLive.current = build ? build.state === "running" : Date.now() < giveUpAt;
  const remove = (): Promise<void> => builds.remove(id).then(() => go(hrefOf("builds")));
  return (
    <Page
      title={build?.provenance?.command ?? "Build"}
      isCommand={build?.provenance?.command !== undefined}
      about={build && <About {...build} />}
      tools={
        build && may("admin") && <Action label="Remove" confirm="Remove this build's record?" task={remove} />
      }
    >
      <Loaded of={overview}>
        {(shown) => (
          <>
            <Failures {...shown} />
            <ConsoleCard {...shown} />
            <Timing {...shown} />
            <Targets build={shown} />
            <Actions build={shown} />
          </>
        )}
      </Loaded>
    </Page>
  );
}

function About(build: BuildOverview): JSX.Element {
  const { id, tool, state, exitCode, startedAt, endedAt, reporter, scope, provenance } = build;
  const facts = [
    state === "failed" && `exit code ${exitCode ?? ""}`,
    describeTargets(build),
    `${state === "running" ? "so far" : "took"} ${formatDuration(endedAt - startedAt)}`,
  ];
  return (
    <span class="about">
      <span class="outcome">
        {state !== "unknown" && <Badge state={state} />} {facts.filter(Boolean).join(" · ")} ·{" "}
        <Time at={startedAt} />
      </span>
      <span>
        <ProvenanceLine of={provenance} page="builds" />
      </span>
      <span>
        {[tool, reporter && `reported by ${reporter}`, scope && `scope ${scope}`].filter(Boolean).join(" · ")}{" "}
        · <code>{id}</code> <Copy text={id} what="the build's id" />
      </span>
    </span>
  );
}

function ConsoleCard({ id, state }: BuildOverview): JSX.Element {
  const { builds } = useSession();
  const known = useRef<ConsoleLog>(undefined);
  const log = useLoad(
    async () => (known.current = await builds.log(id, known.current)),
    [],
    state === "running" ? LIVE_MS : undefined,
  );
  return (
    <Loaded of={log}>
      {({ text }) =>
        text !== "" && (
          <Card
            title={text.length > SHOWN_LENGTH ? "Console, without its start" : "Console"}
            tools={<button onClick={() => save(new Blob([plainText(text)]), `${id}.log`)}>Download</button>}
          >
            <Log
              text={text.length > SHOWN_LENGTH ? text.slice(-SHOWN_LENGTH).replace(/^.*\n/, "") : text}
              follows
            />
          </Card>
        )
      }
    </Loaded>
  );
}

function Timing(build: BuildOverview): JSX.Element {
  const { slowest = [], criticalPath = [] } = build;
  const figures = cacheFiguresOf(build);
  const total = criticalPath.reduce((sum, { ms }) => sum + ms, 0);
  return (
    <>
      {slowest.length + criticalPath.length > 0 && (
        <div class="columns">
          <Steps title="Slowest actions" param="slowest" steps={slowest} />
          <Steps title={`Critical path, ${formatDuration(total)}`} param="path" steps={criticalPath} />
        </div>
      )}
      {figures.length > 0 && (
        <Card title="Cache">
          <Facts of={figures} inRow />
        </Card>
      )}
    </>
  );
}

function Steps({
  title,
  param,
  steps,
}: {
  title: string;
  param: string;
  steps: TimedStep[];
}): JSX.Element | null {
  if (steps.length === 0) return null;
  return (
    <Card title={title}>
      <Table
        rows={steps}
        param={param}
        pageRows={10}
        empty=""
        columns={[
          ["Action", ({ name }) => <span title={name}>{name}</span>, "wide"],
          ["Took", ({ ms }) => formatDuration(ms), "number"],
        ]}
      />
    </Card>
  );
}
