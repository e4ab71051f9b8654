import type { ComponentChildren, JSX } from "preact";
import { useEffect } from "preact/hooks";

interface Framed {
  title: string;
  /** Stands beside the title. */
  tools?: ComponentChildren;
  children: ComponentChildren;
}

export function Page({
  title,
  isCommand,
  about,
  tools,
  children,
}: Framed & { about?: ComponentChildren; isCommand?: boolean }): JSX.Element {
  useEffect(() => void (document.title = `${title} · edgecas`), [title]);
  return (
    <>
      <div class={isCommand ? "heading command" : "heading"}>
        <div>
          <h1>
            {isCommand
              ? title.split(/( )/).map((word) => (word === " " ? word : <span>{word}</span>))
              : title}
          </h1>
          {about && <p class="muted">{about}</p>}
        </div>
        <div class="tools">{tools}</div>
      </div>
      {children}
    </>
  );
}

export function Card({ title, tools, children }: Partial<Framed>): JSX.Element {
  return (
    <section class="card">
      {title !== undefined && (
        <div class="heading">
          <h2>{title}</h2>
          <div class="tools">{tools}</div>
        </div>
      )}
      {children}
    </section>
  );
}

export function Figures({
  of,
}: {
  of: [name: string, value: ComponentChildren, detail?: string][];
}): JSX.Element {
  return (
    <dl class="figures">
      {of.map(([name, value, detail]) => (
        <div class="card" key={name}>
          <dt>{name}</dt>
          <dd>
            <strong>{value}</strong>
            {detail && <span class="muted">{detail}</span>}
          </dd>
        </div>
      ))}
    </dl>
  );
}

/** A fact with no value is left out. */
export function Facts({
  of,
  inRow,
}: {
  of: [name: string, value: ComponentChildren][];
  inRow?: boolean;
}): JSX.Element {
  return (
    <dl class={inRow ? "facts row" : "facts"}>
      {of
        .filter(([, value]) => value !== undefined && value !== null && value !== false && value !== "")
        .map(([name, value]) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </div>
        ))}
    </dl>
  );
}
