/** The origins that an admin has opened to a namespace. */
import { RE2JS } from "re2js";
import type * as z from "zod";
import { EdgecasError, messageOf, quote } from "../../model/errors.ts";
import { checkLimit, limits } from "../../model/limits.ts";
import type { remoteRequest, RemoteView } from "../../model/schemas/remotes.ts";
import type { Secret } from "../access/principal.ts";
import { seal } from "../access/sealing.ts";
import { audited, rationed } from "../namespaces/audit.ts";
import { ACCESS_HOLDS_MS } from "../namespaces/settings.ts";
import { selectRows } from "../platform/database.ts";
import { Recent } from "../platform/recent.ts";
import type { Store } from "../store/store.ts";

export interface Remote extends Omit<RemoteView, "hasCredentials"> {
  /** The `Authorization` header, encrypted. */
  sealed?: string | undefined;
}

const known = new Recent<Remote[]>(ACCESS_HOLDS_MS);
const compiled = new Recent<RE2JS>(Infinity);

export function listRemotes({ database, namespace }: Store): Promise<Remote[]> {
  return known.orLoad(namespace, async () => {
    const sql = "SELECT remote FROM remotes WHERE namespace = ? ORDER BY name";
    const rows = await selectRows<{ remote: string }>(database, sql, namespace);
    return rows.map(({ remote }) => JSON.parse(remote) as Remote);
  });
}

export async function findRemote(store: Store, name: string): Promise<Remote> {
  const remote = (await listRemotes(store)).find((candidate) => candidate.name === name);
  if (remote) return remote;
  throw new EdgecasError(
    "not_found",
    `there is no remote ${quote(name)}; an admin can add one with "edgecas remote add"`,
  );
}

/** Replaces one of the same name. */
export async function putRemote(
  store: Store & { secret: Secret },
  actor: string,
  name: string,
  { authorization, ...settings }: z.output<typeof remoteRequest>,
): Promise<RemoteView> {
  for (const pattern of [...settings.include, ...settings.indexes]) matches(pattern, "");
  const others = (await listRemotes(store)).filter((other) => other.name !== name);
  checkLimit(others.length + 1, limits.remotes, "the number of this namespace's remotes", "remove some");
  const remote: Remote = {
    name,
    ...settings,
    sealed: authorization && (await seal(store.secret, authorization, settings.url)),
  };
  await rationed(store, { actor, action: "remote.set", subject: name, detail: viewOfRemote(remote) }, (db) =>
    db
      .prepare("INSERT OR REPLACE INTO remotes VALUES (?, ?, ?)")
      .bind(store.namespace, name, JSON.stringify(remote)),
  );
  known.clear();
  return viewOfRemote(remote);
}

export async function removeRemote(store: Store, actor: string, name: string): Promise<void> {
  const changed = await audited(store, { actor, action: "remote.remove", subject: name }, (db) =>
    db.prepare("DELETE FROM remotes WHERE namespace = ? AND name = ?").bind(store.namespace, name),
  );
  known.clear();
  if (changed === 0) await findRemote(store, name);
}

export function viewOfRemote({ sealed, ...remote }: Remote): RemoteView {
  return { ...remote, hasCredentials: sealed !== undefined };
}

/** RE2 takes linear time, whatever the pattern and the path. */
export function matches(pattern: string, path: string): boolean {
  try {
    return (compiled.get(pattern) ?? compiled.set(pattern, RE2JS.compile(pattern))).test(path);
  } catch (cause) {
    throw new EdgecasError(
      "invalid_request",
      `${quote(pattern)} is no regular expression in RE2's syntax (${messageOf(cause)})`,
      { cause },
    );
  }
}
