/** Small things that recur: references, times, states. */
import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { TokenView } from "../../model/access/roles.ts";
import type { JobView } from "../../model/actions/graph.ts";
import type { TrustRule } from "../../model/schemas/access.ts";
import { DAY, formatTime, HOUR, MINUTE } from "../../model/units.ts";
import { hrefOf } from "../place.ts";

export type Tone = "good" | "bad" | "busy" | "warn" | "plain";

const TONES: Record<string, Tone | undefined> = {
  ...{ succeeded: "good", cached: "good", hit: "good", done: "good", added: "good", active: "good" },
  ...{ passed: "good", built: "good" },
  ...{ failed: "bad", removed: "bad", broken: "bad", timeout: "bad" },
  ...{ running: "busy", executed: "busy", stored: "busy", changed: "busy" },
  ...{ queued: "warn", miss: "warn", flaky: "warn", public: "warn" },
};

const RELATIVE = new Intl.RelativeTimeFormat("en", { style: "short" });

export function toneOf(state: string): Tone {
  return TONES[state] ?? "plain";
}

/** One word for how an action stands. */
export function stateOf({ state, exitCode, cached }: Pick<JobView, "state" | "exitCode" | "cached">): string {
  return state !== "finished" ? state : cached ? "cached" : exitCode === 0 ? "succeeded" : "failed";
}

/** Of a token or a trust rule. */
export function describeRole({
  role,
  scope,
  fallback,
}: Pick<TrustRule, "role" | "scope" | "fallback"> | TokenView): string {
  return scope ? `${role} in ${scope}${fallback ? `, then ${fallback}` : ""}` : role;
}

export function Badge({ state }: { state: string }): JSX.Element {
  return <span class={`badge ${toneOf(state)}`}>{state}</span>;
}

export function Copy({ text, what }: { text: string; what: string }): JSX.Element {
  const [label, setLabel] = useState("Copy");
  const copy = async (): Promise<void> => {
    setLabel(
      await Promise.resolve()
        .then(() => navigator.clipboard.writeText(text))
        .then(
          () => "Copied",
          () => "Not allowed",
        ),
    );
    setTimeout(() => setLabel("Copy"), 1500);
  };
  return (
    <button class="copy" type="button" aria-label={`${label} ${what}`} onClick={() => void copy()}>
      {label}
    </button>
  );
}

export function shortened(ref: string): string {
  return ref.replace(/([0-9a-f]{12})[0-9a-f]{52}/, "$1");
}

export function Ref({ to }: { to: string }): JSX.Element {
  return (
    <span class="ref">
      <a href={hrefOf("browse", to)} title={to}>
        {shortened(to)}
      </a>
      <Copy text={to} what={shortened(to)} />
    </span>
  );
}

export function Time({ at }: { at: number | null | undefined }): JSX.Element {
  if (at === null || at === undefined) return <span class="muted">never</span>;
  const ms = at - Date.now();
  const [unit, length] =
    Math.abs(ms) >= DAY
      ? (["day", DAY] as const)
      : Math.abs(ms) >= HOUR
        ? (["hour", HOUR] as const)
        : (["minute", MINUTE] as const);
  return (
    <time dateTime={formatTime(at)} title={formatTime(at)}>
      {Math.abs(ms) < MINUTE ? "just now" : RELATIVE.format(Math.round(ms / length), unit)}
    </time>
  );
}

export function formatNumber(amount: number): string {
  return amount.toLocaleString("en-US", { maximumFractionDigits: amount < 10 ? 2 : 0 });
}
