/** Tokens of one namespace. Only their hashes are stored; a token is 256 random bits, so a plain hash is enough. */
import type * as z from "zod";
import { type Role, ROLES, type TokenView } from "../../model/access/roles.ts";
import { toHex } from "../../model/bytes.ts";
import { hashOf } from "../../model/content/hashing.ts";
import { EdgecasError } from "../../model/errors.ts";
import { checkLimit, limits } from "../../model/limits.ts";
import type { tokenRequest } from "../../model/schemas/access.ts";
import { DAY, MINUTE, SECOND } from "../../model/units.ts";
import { audited, rationed } from "../namespaces/audit.ts";
import type { Sharer } from "../namespaces/database-room.ts";
import type { Namespace } from "../namespaces/registry.ts";
import { bestEffort } from "../platform/background.ts";
import { selectRow, withDatabase } from "../platform/database.ts";
import type { Principal } from "./principal.ts";

/** Secret scanners can look for it. */
const PREFIX = "ecas_";
const USE_RESOLUTION_MS = 10 * MINUTE;
/** How long a token that has ended is still listed. After that, making a token removes its row. */
const LISTED_MS = 30 * DAY;
const VIEW = `id, role, scope, fallback, label, created_at AS createdAt, created_by AS createdBy, expires_at AS expiresAt, used_at AS usedAt, revoked_at AS revokedAt`;

export async function createToken(
  where: Sharer,
  actor: string,
  { role, scope, fallback, label, expiresInSeconds }: z.output<typeof tokenRequest>,
): Promise<TokenView & { token: string }> {
  const live = (await listTokens(where)).filter((other) => endOf(other) === undefined);
  checkLimit(live.length + 1, limits.tokens, "the number of this namespace's tokens", "revoke some");
  const [id, token, createdAt] = [`token-${randomHex(6)}`, PREFIX + randomHex(32), Date.now()];
  const expiresAt = expiresInSeconds === null ? null : createdAt + expiresInSeconds * SECOND;
  await rationed(
    where,
    {
      actor,
      action: "token.create",
      subject: id,
      detail: { role, scope, ...(fallback && { fallback }), label, expiresAt },
    },
    (db) => [
      db
        .prepare("DELETE FROM tokens WHERE namespace = ? AND coalesce(revoked_at, expires_at) < ?")
        .bind(where.namespace, createdAt - LISTED_MS),
      db
        .prepare(
          "INSERT INTO tokens (hash, id, namespace, role, scope, fallback, label, created_at, created_by, expires_at) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        )
        .bind(hashOf(token), id, where.namespace, role, scope, fallback, label, createdAt, actor, expiresAt),
    ],
  );
  return {
    token,
    id,
    role,
    scope,
    fallback,
    label,
    createdAt,
    createdBy: actor,
    expiresAt,
    usedAt: null,
    revokedAt: null,
  };
}

export async function listTokens({ database, namespace }: Namespace): Promise<TokenView[]> {
  const { results } = await withDatabase(database, (db) =>
    db
      .prepare(
        `SELECT ${VIEW} FROM tokens WHERE namespace = ?1 AND coalesce(revoked_at, expires_at, ?2) >= ?2
         ORDER BY coalesce(revoked_at, expires_at, ?3) < ?3, created_at DESC LIMIT ?4`,
      )
      .bind(namespace, Date.now() - LISTED_MS, Date.now(), 2 * limits.tokens)
      .all<TokenView>(),
  );
  return results;
}

export async function revokeToken(where: Namespace, actor: string, id: string): Promise<void> {
  const changed = await audited(where, { actor, action: "token.revoke", subject: id }, (db) =>
    db
      .prepare("UPDATE tokens SET revoked_at = coalesce(revoked_at, ?) WHERE namespace = ? AND id = ?")
      .bind(Date.now(), where.namespace, id),
  );
  // Not quoted: somebody may have given the token itself.
  if (changed === 0)
    throw new EdgecasError(
      "not_found",
      'this namespace has no token with that id; "edgecas token list" shows them',
    );
}

/** Throws `unauthenticated`. Counts as a use. */
export async function principalOfStoredToken(database: D1Database, token: string): Promise<Principal> {
  const sql = `SELECT namespace, ${VIEW} FROM tokens WHERE hash = ?`;
  const row = token.startsWith(PREFIX)
    ? await selectRow<TokenView & { namespace: string; role: Role }>(database, sql, hashOf(token))
    : undefined;
  if (!row) throw new EdgecasError("unauthenticated", "the token is not valid for this service");
  const end = endOf(row);
  if (end !== undefined)
    throw new EdgecasError(
      "unauthenticated",
      `${row.id} ${end}; an admin can make another with "edgecas token create"`,
    );
  if (Date.now() - (row.usedAt ?? 0) >= USE_RESOLUTION_MS) {
    const noted = withDatabase(database, (db) =>
      db.prepare("UPDATE tokens SET used_at = ? WHERE hash = ?").bind(Date.now(), hashOf(token)).run(),
    );
    await bestEffort("recording a token's use", noted);
  }
  return {
    name: row.id,
    rights: ROLES[row.role],
    namespace: row.namespace,
    scope: row.scope || undefined,
    fallback: row.fallback || undefined,
    expiresAt: row.expiresAt ?? undefined,
  };
}

function endOf({ revokedAt, expiresAt }: TokenView): string | undefined {
  if (revokedAt !== null) return `was revoked at ${new Date(revokedAt).toISOString()}`;
  return expiresAt !== null && expiresAt <= Date.now()
    ? `expired at ${new Date(expiresAt).toISOString()}`
    : undefined;
}

function randomHex(bytes: number): string {
  return toHex(crypto.getRandomValues(new Uint8Array(bytes)));
}
