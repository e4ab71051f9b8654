/** What an admin has chosen for a namespace: who may read it, how long it keeps things, and how much. */
import { EdgecasError } from "../../model/errors.ts";
import type { NamespaceSettings, SettingsChange } from "../../model/schemas/access.ts";
import { DAY, HOUR, SECOND } from "../../model/units.ts";
import { Recent } from "../platform/recent.ts";
import type { Settings } from "../platform/settings.ts";
import { rationed } from "./audit.ts";
import type { Sharer } from "./database-room.ts";
import {
  changingSettings,
  type Namespace,
  readChosenSettings,
  readSettingsRow,
  type SettingsRow,
} from "./registry.ts";

/** How long an isolate goes by what it has read of tokens, rules and settings. */
export const ACCESS_HOLDS_MS = 30 * SECOND;

const DEFAULTS: NamespaceSettings = {
  public: false,
  retentionSeconds: (30 * DAY) / SECOND,
  quotaBytes: null,
};

const known = new Recent<ReadonlyMap<string, NamespaceSettings>>(ACCESS_HOLDS_MS);

/** How long what the service has called present stays readable. */
export function guaranteeMs({ GUARANTEE_HOURS }: Settings): number {
  return GUARANTEE_HOURS * HOUR;
}

/** As of some seconds ago. One list serves all namespaces, so that made-up names cost no D1 reads. */
export async function recentSettings({ database, namespace }: Namespace): Promise<NamespaceSettings> {
  const chosen = await known.orLoad(
    "",
    async () => new Map((await readChosenSettings(database)).map((row) => [row.name, settingsIn(row)])),
  );
  return chosen.get(namespace) ?? DEFAULTS;
}

export async function readSettings(where: Namespace): Promise<NamespaceSettings> {
  const row = await readSettingsRow(where);
  return row ? settingsIn(row) : DEFAULTS;
}

/** What `change` leaves out stays as it is. */
export async function changeSettings(where: Sharer, actor: string, change: SettingsChange): Promise<void> {
  const { namespace, settings } = where;
  if ((change.retentionSeconds ?? Infinity) * SECOND < guaranteeMs(settings)) {
    throw new EdgecasError(
      "invalid_request",
      `the retention may not be shorter than the guarantee window of ${settings.GUARANTEE_HOURS} hours`,
    );
  }
  await rationed(where, { actor, action: "settings.change", subject: namespace, detail: change }, (db) =>
    changingSettings(db, namespace, change),
  );
  known.clear();
}

function settingsIn(row: SettingsRow): NamespaceSettings {
  return {
    public: row.public === 1,
    retentionSeconds: row.retention ?? DEFAULTS.retentionSeconds,
    quotaBytes: row.quota,
  };
}
