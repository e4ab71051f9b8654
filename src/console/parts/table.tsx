import type { ComponentChildren, JSX } from "preact";
import { currentPlace, withFilters } from "../place.ts";
import { Empty } from "./states.tsx";

export type Column<Row> = [
  heading: string,
  cell: (row: Row) => ComponentChildren,
  kind?: "number" | "wide" | "actions",
];

/** On a phone, a row with more columns than this wraps, and each value gets its heading. */
const COLUMNS_ON_A_PHONE = 2;

interface Props<Row> {
  rows: readonly Row[];
  columns: Column<Row>[];
  empty: ComponentChildren;
  /** The service's cursor for the next page. Without this, long lists are paged here. */
  next?: string | number | null;
  /** The filter that holds the page, where a view has several tables. */
  param?: string;
  pageRows?: number;
}

export function Table<Row>({
  rows,
  columns,
  empty,
  next,
  param = "after",
  pageRows = 100,
}: Props<Row>): JSX.Element {
  const after = currentPlace().query[param];
  const start = next === undefined && rows.length > pageRows ? Number(after) || 0 : 0;
  const shown = next === undefined ? rows.slice(start, start + pageRows) : rows;
  const following = next === undefined ? (start + pageRows < rows.length ? start + pageRows : null) : next;
  const isLater = next === undefined ? start > 0 : after !== undefined;
  return (
    <>
      {shown.length === 0 ? (
        <Empty>{empty}</Empty>
      ) : (
        <div class="scroll" tabIndex={0}>
          <table class={columns.length > COLUMNS_ON_A_PHONE ? "wraps" : undefined}>
            <thead>
              <tr>
                {columns.map(([heading, , kind]) => (
                  <th key={heading} class={kind}>
                    <span>{heading}</span>
                  </th>
                ))}
              </tr>
            </thead>
            <tbody>
              {shown.map((row, index) => (
                <tr key={index}>
                  {columns.map(([heading, cell, kind]) => (
                    <td key={heading} class={kind} data-heading={heading}>
                      {cell(row)}
                    </td>
                  ))}
                </tr>
              ))}
            </tbody>
          </table>
        </div>
      )}
      {(isLater || following !== null) && (
        <p class="paging">
          {isLater && (
            <a class="button" href={withFilters({ after: currentPlace().query.after, [param]: undefined })}>
              First page
            </a>
          )}
          {following !== null && (
            <a
              class="button"
              href={withFilters({ after: currentPlace().query.after, [param]: String(following) })}
            >
              Next page
            </a>
          )}
        </p>
      )}
    </>
  );
}
