import type { ComponentChildren, InputHTMLAttributes, JSX } from "preact";
import { useTask } from "../loading.ts";
import { currentPlace, go, withFilters } from "../place.ts";
import { Problem } from "./states.tsx";

export type Fields = (name: string) => string;

/** `onSubmit` gets each field's text by its name, trimmed. The form is emptied after a success, unless it `keeps`. */
export function Form({
  submit,
  onSubmit,
  keeps,
  children,
}: {
  submit: string;
  onSubmit: (field: Fields) => Promise<unknown> | undefined;
  keeps?: boolean;
  children: ComponentChildren;
}): JSX.Element {
  const { run, busy, error } = useTask();
  const send = (form: HTMLFormElement): void =>
    run(async () => {
      const data = new FormData(form);
      await onSubmit((name) => ((data.get(name) ?? "") as string).trim());
      if (!keeps) form.reset();
    });
  return (
    <form class="form" onSubmit={(event) => (event.preventDefault(), send(event.currentTarget))}>
      {children}
      <button class="primary" aria-busy={busy}>
        {submit}
      </button>
      <Problem message={error} />
    </form>
  );
}

export function Field({ label, ...input }: { label: string } & InputHTMLAttributes): JSX.Element {
  return (
    <label>
      <span>{label}</span>
      <input autocomplete="off" spellcheck={false} {...input} />
    </label>
  );
}

export function Choice({
  label,
  name,
  of,
  chosen,
}: {
  label: string;
  name: string;
  of: readonly string[];
  chosen?: string;
}): JSX.Element {
  return (
    <label>
      <span>{label}</span>
      <select name={name}>
        {of.map((option) => (
          <option key={option} selected={option === chosen}>
            {option}
          </option>
        ))}
      </select>
    </label>
  );
}

/** With `confirm`, it asks that first. */
export function Action({
  label,
  confirm: question,
  task,
}: {
  label: string;
  confirm?: string;
  task: () => Promise<unknown>;
}): JSX.Element {
  const { run, busy, error } = useTask();
  return (
    <>
      <button
        class={question ? "danger" : ""}
        aria-busy={busy}
        onClick={() => (question === undefined || confirm(question)) && run(task)}
      >
        {label}
      </button>
      <Problem message={error} />
    </>
  );
}

/** A filter that lives in the address. `restarts` has the `param` of each table that it sends back to its first page. */
export function TextFilter({
  name,
  label,
  restarts = [],
}: {
  name: string;
  label: string;
  restarts?: string[];
}): JSX.Element {
  const value = currentPlace().query[name] ?? "";
  const firstPages = Object.fromEntries(restarts.map((param) => [param, undefined]));
  return (
    <input
      key={value}
      type="search"
      aria-label={label}
      placeholder={label}
      defaultValue={value}
      onChange={({ currentTarget }) => go(withFilters({ ...firstPages, [name]: currentTarget.value.trim() }))}
    />
  );
}

/** As `TextFilter`. The first choice is the default. */
export function Tabs({ name, of }: { name: string; of: readonly string[] }): JSX.Element {
  const chosen = currentPlace().query[name] ?? of[0];
  return (
    <div class="tabs" role="group" aria-label={name}>
      {of.map((choice, index) => (
        <a
          key={choice}
          href={withFilters({ [name]: index === 0 ? undefined : choice })}
          aria-current={choice === chosen ? "true" : undefined}
        >
          {choice}
        </a>
      ))}
    </div>
  );
}
