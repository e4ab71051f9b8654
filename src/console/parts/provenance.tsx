/** What a build, a graph or an execution was, and the filters of their lists. */
import type { ComponentChildren, JSX } from "preact";
import { PROVENANCE_FIELDS } from "../../model/builds/provenance.ts";
import type { Provenance } from "../../model/schemas/provenance.ts";
import { currentPlace, hrefOf, type Place, withFilters } from "../place.ts";
import { TextFilter } from "./forms.tsx";
import type { Column } from "./table.tsx";

const NAMES = { user: "Who", repository: "Repository", branch: "Branch", commit: "Commit" } as const;
type Field = keyof typeof NAMES;
const FIELDS = Object.keys(NAMES) as Field[];

export function filterIn(query: Place["query"]): Provenance {
  return Object.fromEntries(
    PROVENANCE_FIELDS.flatMap((field) => (query[field] ? [[field, query[field]]] : [])),
  );
}

/** `command` is the name of the filter by command. */
export function ProvenanceFilters({ command = "command" }: { command?: string }): JSX.Element {
  return (
    <div class="filters" role="search" aria-label="Filters">
      <TextFilter name={command} label="Filter by command" />
      {FIELDS.map((field) => (
        <TextFilter key={field} name={field} label={NAMES[field]} />
      ))}
    </div>
  );
}

/** What an empty list says. With a `next`, the service has stopped searching before the list's end. */
export function NoneListed({
  example,
  next = null,
}: {
  example: string;
  next?: string | number | null;
}): JSX.Element {
  if (next !== null) return <>None of the latest fits the filters. The next page searches further back.</>;
  if (Object.keys(currentPlace().query).length > 0) return <>None fits the filters.</>;
  return (
    <>
      None yet. Try <code>{example}</code>
    </>
  );
}

/** Each value leads to the others in the list `page` that have it. */
export function ProvenanceLine({ of = {}, page }: { of: Provenance | undefined; page: string }): JSX.Element {
  return (
    <>
      {FIELDS.filter((field) => of[field]).map((field) => (
        <span class="pair" key={field}>
          {NAMES[field]} <a href={hrefOf(page, "", { [field]: of[field] })}>{shown(field, of)}</a>
        </span>
      ))}
      <JobLink of={of} />
    </>
  );
}

/** For a page whose title is not the command. `children` make its last line. */
export function ProvenanceHeading({
  of,
  page,
  children,
}: {
  of: Provenance | undefined;
  page: string;
  children: ComponentChildren;
}): JSX.Element {
  return (
    <span class="about">
      {of?.command && (
        <span>
          From <code>{of.command}</code>
        </span>
      )}
      <span>
        <ProvenanceLine of={of} page={page} />
      </span>
      <span>{children}</span>
    </span>
  );
}

/** For the fields that one of `rows` has. With `narrows`, each value is a link that filters the list by it. */
export function provenanceColumns<Row extends { provenance?: Provenance | undefined }>(
  rows: readonly Row[],
  narrows = true,
): Column<Row>[] {
  const columnOf = (field: Field): Column<Row> => [
    NAMES[field],
    ({ provenance: of = {} }) =>
      of[field] &&
      (narrows ? (
        <a class="quiet" href={withFilters({ [field]: of[field] })} title={of[field]}>
          {field === "repository" ? of[field].split("/").at(-1) : shown(field, of)}
        </a>
      ) : (
        shown(field, of)
      )),
  ];
  return FIELDS.filter((field) => rows.some(({ provenance }) => provenance?.[field])).map(columnOf);
}

/** The service takes only http and https here. */
function JobLink({ of: { job } }: { of: Provenance }): JSX.Element | null {
  if (!job) return null;
  return (
    <a class="pair" href={job} title={job} target="_blank" rel="noopener noreferrer">
      CI job
    </a>
  );
}

function shown(field: Field, of: Provenance): string | undefined {
  return field === "commit" ? of.commit?.slice(0, 8) : of[field];
}
