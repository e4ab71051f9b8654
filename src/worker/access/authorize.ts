import type { Right } from "../../model/access/roles.ts";
import { EdgecasError } from "../../model/errors.ts";
import type { Namespace } from "../namespaces/registry.ts";
import { recentSettings } from "../namespaces/settings.ts";
import { ANONYMOUS, type Principal } from "./principal.ts";

/** Whether the caller's rights and scope hold in this namespace. In any other it is a stranger. */
export function isAtHome(principal: Principal, namespace: string): boolean {
  return principal !== ANONYMOUS && (principal.namespace ?? namespace) === namespace;
}

/** With no `where`, for a route that lies in no namespace. */
export async function rightsIn(
  principal: Principal,
  where: Namespace | undefined,
): Promise<readonly Right[]> {
  if (!where || isAtHome(principal, where.namespace)) return principal.rights;
  return (await recentSettings(where)).public ? ["read"] : [];
}

/** "any" takes every valid token, and no token where the namespace is public. */
export async function authorize(
  principal: Principal,
  right: Right | "any",
  where: Namespace | undefined,
): Promise<void> {
  const rights = await rightsIn(principal, where);
  if (right === "any" ? principal !== ANONYMOUS || rights.length > 0 : rights.includes(right)) return;
  if (principal === ANONYMOUS)
    throw new EdgecasError(
      "unauthenticated",
      'no token was sent; run "edgecas login", set EDGECAS_TOKEN, or send "Authorization: Bearer <token>"',
    );
  const place = where ? ` in the namespace "${where.namespace}"` : "";
  const home =
    where && principal.namespace !== undefined && principal.namespace !== where.namespace
      ? `; it belongs to "${principal.namespace}"`
      : "";
  throw new EdgecasError("forbidden", `"${principal.name}" lacks the right "${right}"${place}${home}`);
}
