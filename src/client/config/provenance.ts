/** Who runs a command here, on which commit, and in which CI job. */
import { execFile } from "node:child_process";
import { combined, provenanceIn } from "../../model/builds/provenance.ts";
import { Secrets } from "../../model/builds/secrets.ts";
import type { Provenance } from "../../model/schemas/provenance.ts";
import { SECOND } from "../../model/units.ts";

/** Never fails: what cannot be found out is left out. `argv` is recorded without its secrets. */
export async function findProvenance(argv?: readonly string[]): Promise<Provenance> {
  const secrets = new Secrets();
  secrets.learnVariables(process.env);
  const command = argv && secrets.learnCommand(argv, process.env);
  if (!recordsProvenance(process.env)) return combined({ command });
  const given = provenanceIn(process.env);
  return combined(given.commit && given.repository ? {} : await askGit(), given, { command });
}

/** Whoever writes `OFF`, `false` or `0` wants no record either. */
export function recordsProvenance({ EDGECAS_PROVENANCE = "" }: NodeJS.ProcessEnv): boolean {
  return !/^(off|false|no|0)$/i.test(EDGECAS_PROVENANCE.trim());
}

async function askGit(): Promise<Provenance> {
  const [[commit, branch], [repository]] = await Promise.all([
    git("rev-parse", "HEAD", "--abbrev-ref", "HEAD"),
    git("config", "--get", "remote.origin.url"),
  ]);
  return { commit, branch: branch === "HEAD" ? undefined : branch, repository };
}

/** The lines that it prints; none outside a repository, or without Git. */
function git(...args: string[]): Promise<string[]> {
  return new Promise((done) => {
    execFile("git", args, { timeout: 2 * SECOND }, (error, stdout) => done(error ? [] : stdout.split("\n")));
  });
}
