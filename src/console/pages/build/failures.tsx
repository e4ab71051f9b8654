import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { byOutcome, describeStep } from "../../../model/builds/wording.ts";
import { limits } from "../../../model/limits.ts";
import type { BuildFailure, BuildFile, BuildOverview } from "../../../model/schemas/builds.ts";
import { formatDuration, MiB } from "../../../model/units.ts";
import { download, readBytes } from "../../content.ts";
import { useLoad } from "../../loading.ts";
import { Action } from "../../parts/forms.tsx";
import { Card } from "../../parts/layout.tsx";
import { Log } from "../../parts/log.tsx";
import { Loaded } from "../../parts/states.tsx";
import { Badge } from "../../parts/values.tsx";
import { hrefOf } from "../../place.ts";
import { useSession } from "../../session.ts";

const OPEN_AT_FIRST = 5;
const SHOWN_BYTES = 1 * MiB;

export function Failures({ error, failures = [], state }: BuildOverview): JSX.Element {
  const sorted = failures.toSorted((a, b) => byOutcome(a, b) || a.label.localeCompare(b.label));
  return (
    <>
      {error && state !== "succeeded" && (
        <Card title="Error">
          <pre class="error" tabIndex={0}>
            {error}
          </pre>
        </Card>
      )}
      {sorted.map((failure, at) => (
        <Failure
          key={`${failure.label} ${failure.step} ${failure.message}`}
          failure={failure}
          open={at < OPEN_AT_FIRST}
        />
      ))}
      {failures.length >= limits.buildFailures && (
        <p class="muted">
          These are the first {limits.buildFailures} failures. The log and the targets have the rest.
        </p>
      )}
    </>
  );
}

function Failure({ failure, open }: { failure: BuildFailure; open: boolean }): JSX.Element {
  const { label, outcome, message, cases, excerpt, logs } = failure;
  const session = useSession();
  const [[isOpen, setOpen], [whole, setWhole]] = [useState(open), useState<BuildFile>()];
  return (
    <details class="card failure" open={isOpen} onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
      <summary>
        <Badge state={outcome} /> <h2 class="mono">{label || "An action with no target"}</h2>
        <span class="muted">{describeStep(failure)}</span>
      </summary>
      {message && <pre class="message">{message}</pre>}
      {cases.map((each, at) => (
        <div class="case" key={at}>
          <p>
            <strong>{each.name}</strong>{" "}
            {each.ms !== undefined && <span class="muted">{formatDuration(each.ms)}</span>}
          </p>
          <pre>{each.message}</pre>
        </div>
      ))}
      {whole ? (
        <WholeLog key={whole.sha256} {...whole} />
      ) : (
        isOpen && excerpt && <Log text={excerpt} follows={outcome !== "broken"} />
      )}
      <div class="paging">
        {outcome !== "broken" && (
          <a class="button" href={hrefOf("tests", label)}>
            History
          </a>
        )}
        {logs.map((log, at) => {
          const { name, sha256, size = 0 } = log;
          if (!sha256) return <span class="muted">Its {name} was not uploaded.</span>;
          return (
            <>
              {log !== whole && (at > 0 || !isAll(excerpt)) && (
                <button onClick={() => setWhole(log)}>Show all of {name}</button>
              )}
              <Action
                label={`Download ${name}`}
                task={() => download(session, { ref: `sha256:${sha256}`, size }, name)}
              />
            </>
          );
        })}
      </div>
    </details>
  );
}

/** The proxy marks where it has cut an excerpt. */
function isAll(excerpt: string): boolean {
  return excerpt !== "" && !excerpt.startsWith("…") && !excerpt.endsWith("…");
}

function WholeLog({ sha256, size = 0 }: BuildFile): JSX.Element {
  const session = useSession();
  const text = useLoad(async () => {
    const from = Math.max(0, size - SHOWN_BYTES);
    const bytes = await readBytes(session, { ref: `sha256:${sha256 ?? ""}`, size }, from, SHOWN_BYTES);
    return (
      (from > 0 ? "[The start is left out. The download has it.]\n" : "") + new TextDecoder().decode(bytes)
    );
  }, []);
  return <Loaded of={text}>{(value) => <Log text={value} />}</Loaded>;
}
