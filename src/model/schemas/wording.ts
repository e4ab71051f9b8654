/** Says in plain words what zod would say in its own. A schema's own message goes first. */
import type * as z from "zod";
import { quote } from "../errors.ts";

const KINDS: Record<string, string> = {
  string: "text",
  number: "a number",
  int: "a whole number",
  boolean: "true or false",
  array: "a list",
  object: "an object",
  record: "an object",
};

export const plainWords: z.core.$ZodErrorMap = (issue) => {
  if (issue.input === undefined) return "it is missing";
  switch (issue.code) {
    case "invalid_type":
      return `expected ${KINDS[issue.expected] ?? issue.expected}, not ${describe(issue.input)}`;
    case "too_small":
      return `it must ${amountOf(issue.origin, issue.inclusive ? "at least" : "above", issue.minimum)}`;
    case "too_big":
      return `it may ${amountOf(issue.origin, issue.inclusive ? "at most" : "less than", issue.maximum)}`;
    case "invalid_value":
      return `expected ${issue.values.map((value) => JSON.stringify(value)).join(" or ")}`;
    case "unrecognized_keys": {
      const known = Object.keys((issue.inst as Partial<z.ZodObject> | undefined)?.shape ?? {});
      return `Unrecognized key: ${quote(issue.keys[0] ?? "")}; the fields here are ${known.join(", ")}`;
    }
    default:
      return undefined;
  }
};

function amountOf(origin: string, bound: string, limit: number | bigint): string {
  const amount = `${bound} ${limit.toLocaleString("en-US")}`;
  return origin === "string"
    ? `have ${amount} characters`
    : origin === "array"
      ? `have ${amount} items`
      : `be ${amount}`;
}

function describe(value: unknown): string {
  if (typeof value === "number" || typeof value === "boolean" || value === null) return String(value);
  return KINDS[Array.isArray(value) ? "array" : typeof value] ?? typeof value;
}
