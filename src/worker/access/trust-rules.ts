/** Which CI identities a namespace trusts, and with what. */
import { ROLES } from "../../model/access/roles.ts";
import { hashOf } from "../../model/content/hashing.ts";
import { EdgecasError, quote } from "../../model/errors.ts";
import { checkLimit, limits } from "../../model/limits.ts";
import type { TrustRule } from "../../model/schemas/access.ts";
import { audited, rationed } from "../namespaces/audit.ts";
import type { Sharer } from "../namespaces/database-room.ts";
import type { Namespace } from "../namespaces/registry.ts";
import { withDatabase } from "../platform/database.ts";

export type Claims = Record<string, unknown>;

/** A rule is named by its content, so adding it again changes nothing. */
export async function addRule(where: Sharer, actor: string, rule: Omit<TrustRule, "id">): Promise<TrustRule> {
  checkLimit(
    (await listRules(where)).length + 1,
    limits.trustRules,
    "the number of this namespace's trust rules",
    "remove some",
  );
  const json = JSON.stringify(rule);
  const id = `rule-${hashOf(json).slice(0, 12)}`;
  await rationed(where, { actor, action: "rule.add", subject: id, detail: rule }, (db) =>
    db.prepare("INSERT OR IGNORE INTO trust_rules VALUES (?, ?, ?)").bind(where.namespace, id, json),
  );
  return { id, ...rule };
}

export async function listRules({ database, namespace }: Namespace): Promise<TrustRule[]> {
  const { results } = await withDatabase(database, (db) =>
    db
      .prepare("SELECT id, rule FROM trust_rules WHERE namespace = ? ORDER BY id")
      .bind(namespace)
      .all<{ id: string; rule: string }>(),
  );
  return results.map(({ id, rule }) => ({ id, ...(JSON.parse(rule) as Omit<TrustRule, "id">) }));
}

export async function removeRule(where: Namespace, actor: string, id: string): Promise<void> {
  const changed = await audited(where, { actor, action: "rule.remove", subject: id }, (db) =>
    db.prepare("DELETE FROM trust_rules WHERE namespace = ? AND id = ?").bind(where.namespace, id),
  );
  if (changed === 0)
    throw new EdgecasError("not_found", `there is no rule ${quote(id)}; "edgecas trust list" shows them`);
}

/**
 * What the best rule that fits verified claims grants. A rule that writes to the main scope goes
 * first, then the highest role, then the one with the most claims, then one with a fallback. No rule lends its role to another's scope.
 */
export function grantOf(
  rules: readonly TrustRule[],
  claims: Claims,
): Pick<TrustRule, "role" | "scope" | "fallback"> | undefined {
  const grants = rules.flatMap(({ audience, claims: wanted, role, scope: template, fallback }) => {
    const fits = ([name, patterns]: [string, string[]]): boolean =>
      valuesOf(claims, name).some((value) => patterns.some((pattern) => matches(pattern, value)));
    const scope = scopeOf(template, claims);
    return valuesOf(claims, "aud").includes(audience) &&
      Object.entries(wanted).every(fits) &&
      scope !== undefined
      ? { role, scope, fallback: fallback && scopeOf(fallback, claims), claims: Object.keys(wanted).length }
      : [];
  });
  const rank = ({ role, scope }: (typeof grants)[number]): number =>
    (scope === "" && role !== "read" ? 100 : 0) + ROLES[role].length;
  return grants.sort(
    (a, b) =>
      rank(b) - rank(a) || b.claims - a.claims || Number(Boolean(b.fallback)) - Number(Boolean(a.fallback)),
  )[0];
}

function valuesOf(claims: Claims, name: string): string[] {
  const values: unknown[] = Object.hasOwn(claims, name) ? [claims[name]].flat() : [];
  return values.filter((value) => ["string", "number", "boolean"].includes(typeof value)).map(String);
}

/** Nothing if a claim is absent or empty, which must never leave the main scope. */
function scopeOf(template: string, claims: Claims): string | undefined {
  const valueOf = (name: string): string => valuesOf(claims, name)[0] ?? "";
  const placeholder = /\{([^{}]+)\}/g;
  if (template.matchAll(placeholder).some(([, name = ""]) => valueOf(name) === "")) return undefined;
  const scope = template.replace(placeholder, (_, name: string) => valueOf(name));
  return scope.length <= limits.labelLength && /^[\x20-\x7e]*$/.test(scope) ? scope : hashOf(scope);
}

/** With no regular expression, so that no pattern can take long. */
function matches(pattern: string, value: string): boolean {
  const [first = "", ...middle] = pattern.split("*");
  const last = middle.pop();
  if (last === undefined) return value === pattern;
  let position = first.length;
  for (const part of middle) {
    const found = value.indexOf(part, position);
    if (found < 0) return false;
    position = found + part.length;
  }
  return value.startsWith(first) && value.endsWith(last) && value.length - last.length >= position;
}
