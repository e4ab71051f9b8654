import type { JSX } from "preact";
import type { ActionFacts } from "../../../model/actions/explain.ts";
import { isEdgecasError } from "../../../model/errors.ts";
import type { BuildAction, BuildSummary } from "../../../model/schemas/builds.ts";
import { formatDuration } from "../../../model/units.ts";
import { Tabs, TextFilter } from "../../parts/forms.tsx";
import { Card } from "../../parts/layout.tsx";
import { Table } from "../../parts/table.tsx";
import { Badge, shortened, toneOf } from "../../parts/values.tsx";
import { type Comparison, EARLIER_FAILED, WhyMissed } from "../../parts/why-missed.tsx";
import { currentPlace, hrefOf, withFilters } from "../../place.ts";
import { type Session, useSession } from "../../session.ts";
import { LongList } from "./long-list.tsx";

/** A target may have many actions of one kind. */
const CANDIDATES = 20;

export function Actions({ build }: { build: BuildSummary }): JSX.Element | null {
  const { api } = useSession();
  const { hit, miss, executed, failed, stored } = build.counts;
  return (
    <LongList
      title="Actions"
      build={build}
      length={hit + Math.max(miss, executed + failed + stored)}
      filters={["q", "outcome", "why", "after"]}
      load={() => api.buildActions(build.id)}
    >
      {(actions) => <Timeline actions={actions} build={build} />}
    </LongList>
  );
}

function Timeline({ actions, build }: { actions: BuildAction[]; build: BuildSummary }): JSX.Element {
  const session = useSession();
  const { outcome, q = "", why, after } = currentPlace().query;
  const start = actions.reduce((first, { startedAt }) => Math.min(first, startedAt), Infinity);
  const length = actions.reduce((last, { startedAt, ms }) => Math.max(last, startedAt + ms - start), 1);
  const shown = actions.filter(
    (action) =>
      (outcome ?? action.outcome) === action.outcome && `${action.mnemonic} ${action.target}`.includes(q),
  );
  const asked = actions.find(({ action }) => action === why);
  const share = (ms: number): string => `${(100 * ms) / length}%`;
  return (
    <>
      {asked && (
        <div key={asked.action} ref={reveal}>
          <Card
            title={`Why did ${asked.target || "this"} miss?`}
            tools={
              <a class="button" href={withFilters({ why: undefined, after })}>
                Close
              </a>
            }
          >
            <WhyMissed id={asked.action} load={() => compareWithEarlier(session, build, asked)} />
          </Card>
        </div>
      )}
      <Card
        title="Actions"
        tools={
          <>
            <TextFilter name="q" label="Filter by target" />
            <Tabs name="outcome" of={["all", "hit", "executed", "stored", "miss", "failed"]} />
          </>
        }
      >
        <Table
          rows={shown.sort((a, b) => a.startedAt - b.startedAt)}
          empty="No action fits these filters."
          columns={[
            [
              "Target",
              ({ target, action, execution }) => (
                <code>
                  {execution ? (
                    <a href={hrefOf("executions", execution)}>{target || shortened(action)}</a>
                  ) : (
                    target || shortened(action)
                  )}
                </code>
              ),
            ],
            ["Kind", ({ mnemonic }) => mnemonic],
            ["Outcome", (action) => <Badge state={action.outcome} />],
            [
              "Timeline",
              (action) => (
                <div class="track">
                  <i
                    class={toneOf(action.outcome)}
                    style={{ left: share(action.startedAt - start), width: share(action.ms) }}
                  />
                </div>
              ),
              "wide",
            ],
            ["Took", ({ ms }) => formatDuration(ms), "number"],
            [
              "Cause",
              (action) =>
                action.outcome !== "hit" && (
                  <a href={withFilters({ why: action.action, differences: undefined, after })}>
                    Why did this miss?
                  </a>
                ),
              "actions",
            ],
          ]}
        />
      </Card>
    </>
  );
}

function reveal(element: HTMLElement | null): void {
  element?.scrollIntoView({ block: "center" });
}

/** Of the target's earlier actions, takes the same one, or else the one with the same outputs. */
async function compareWithEarlier(
  { api, builds }: Session,
  build: BuildSummary,
  action: BuildAction,
): Promise<Comparison> {
  if (action.target === "") return { verdict: "The tool did not say which target this action belongs to." };
  const { build: id, actions: earlier } = await api.earlierActions(build.id, action);
  if (id === undefined) return { verdict: "No earlier build is known to have had this target." };
  const other = await builds.overview(id);
  const hasFailed = ({ outcome, target }: BuildAction): boolean =>
    outcome === "failed" ||
    (outcome === "miss" &&
      (other.failures ?? []).some(({ label, outcome: end }) => label === target && end !== "flaky"));
  const link = hrefOf("builds", id);

  const same = earlier.find((each) => each.action === action.action);
  if (same) {
    const cause = hasFailed(same)
      ? EARLIER_FAILED
      : same.outcome === "miss"
        ? "That run missed too, and stored no result."
        : same.outcome === "stored" && other.scope !== undefined && other.scope !== build.scope
          ? `Its result lies in the scope "${other.scope}", which this build cannot read.`
          : "That run had a result. The records do not say why this build did not get it.";
    return { link, verdict: `The action is the same as in the earlier run. ${cause}` };
  }
  const factsOf = (of: BuildAction): Promise<ActionFacts | undefined> =>
    api.facts({ action: of.action }).catch((error: unknown) => {
      if (!isEdgecasError(error, "missing_blobs")) throw error;
      return undefined;
    });
  const [now, ...candidates] = await Promise.all([action, ...earlier.slice(0, CANDIDATES)].map(factsOf));
  const at =
    earlier.length === 1
      ? 0
      : candidates.findIndex((facts) => facts && facts.output.join() === now?.output.join());
  const [before, counterpart] = [candidates[at], earlier[at]];
  const failure = counterpart && hasFailed(counterpart) ? ` ${EARLIER_FAILED}` : "";
  if (now && before)
    return {
      link,
      verdict: `The action differs from that of the earlier run.${failure}`,
      pair: [before, now],
    };
  const lack =
    now && candidates.every(Boolean)
      ? "None of them that was compared has the same outputs."
      : "The tool has not uploaded both actions, or one has expired, so they cannot be compared.";
  return { link, verdict: `The earlier run had other actions for this target. ${lack}${failure}` };
}
