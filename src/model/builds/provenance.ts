/** Finding out, from variables, who runs what in which CI job; and filtering by it. */
import { limits } from "../limits.ts";
import type { Provenance } from "../schemas/provenance.ts";

type Variables = Record<string, string | undefined>;

/** Each system by the variable that shows it. A pull request goes by its own branch. */
const CI_SYSTEMS: Record<string, (env: Variables) => Provenance> = {
  GITHUB_ACTIONS: (env) => {
    const run = gitHubRunUrl(env);
    return {
      user: env.GITHUB_ACTOR,
      repository: gitHubRepositoryUrl(env),
      branch: first(env.GITHUB_HEAD_REF, env.GITHUB_REF_NAME),
      commit: env.GITHUB_SHA,
      job: run && `${run}/attempts/${env.GITHUB_RUN_ATTEMPT ?? "1"}`,
    };
  },
  GITLAB_CI: (env) => ({
    user: env.GITLAB_USER_LOGIN,
    repository: env.CI_PROJECT_URL,
    branch: first(env.CI_MERGE_REQUEST_SOURCE_BRANCH_NAME, env.CI_COMMIT_REF_NAME),
    commit: env.CI_COMMIT_SHA,
    job: env.CI_JOB_URL,
  }),
  BUILDKITE: (env) => ({
    user: env.BUILDKITE_BUILD_CREATOR,
    repository: env.BUILDKITE_REPO,
    branch: env.BUILDKITE_BRANCH,
    commit: env.BUILDKITE_COMMIT,
    job: env.BUILDKITE_BUILD_URL && `${env.BUILDKITE_BUILD_URL}#${env.BUILDKITE_JOB_ID ?? ""}`,
  }),
  CIRCLECI: (env) => ({
    user: env.CIRCLE_USERNAME,
    repository: env.CIRCLE_REPOSITORY_URL,
    branch: env.CIRCLE_BRANCH,
    commit: env.CIRCLE_SHA1,
    job: env.CIRCLE_BUILD_URL,
  }),
  JENKINS_URL: (env) => ({
    user: env.CHANGE_AUTHOR,
    repository: env.GIT_URL,
    branch: first(env.CHANGE_BRANCH, env.BRANCH_NAME, env.GIT_BRANCH?.replace(/^origin\//, "")),
    commit: env.GIT_COMMIT,
    job: env.BUILD_URL,
  }),
};

/** A submission's provenance, as percent-encoded JSON. It is no part of the body, so a service of an earlier release passes over it. */
export const PROVENANCE_HEADER = "Edgecas-Provenance";

export const PROVENANCE_FIELDS = ["command", "user", "repository", "branch", "commit", "job"] as const;

export function provenanceIn(env: Variables): Provenance {
  const [, ofSystem] = Object.entries(CI_SYSTEMS).find(([sign]) => env[sign]) ?? [];
  return combined({ user: first(env.USER, env.USERNAME) }, ofSystem?.(env), {
    user: env.EDGECAS_BUILD_USER,
    repository: env.EDGECAS_BUILD_REPOSITORY,
    branch: env.EDGECAS_BUILD_BRANCH,
    commit: env.EDGECAS_BUILD_COMMIT,
    job: env.EDGECAS_BUILD_JOB,
  });
}

export function gitHubRunUrl(env: Variables): string | undefined {
  const home = gitHubRepositoryUrl(env);
  return home && env.GITHUB_RUN_ID && `${home}/actions/runs/${env.GITHUB_RUN_ID}`;
}

function gitHubRepositoryUrl({ GITHUB_SERVER_URL, GITHUB_REPOSITORY }: Variables): string | undefined {
  return GITHUB_REPOSITORY && `${GITHUB_SERVER_URL ?? "https://github.com"}/${GITHUB_REPOSITORY}`;
}

/** A later source wins. The result is one that the service takes: what cannot be made to fit is left out. */
export function combined(...sources: (Provenance | undefined)[]): Provenance {
  const result: Provenance = {};
  for (const source of sources) {
    for (const field of PROVENANCE_FIELDS) {
      const value = tidy(field, source?.[field]?.trim() ?? "");
      if (value !== "") result[field] = value;
    }
  }
  return result;
}

export function provenanceHeader(provenance: Provenance | undefined): Record<string, string> {
  const value = encodeURIComponent(JSON.stringify(combined(provenance)));
  // It only describes the submission, so it must not be what a server on the way refuses.
  return provenance && value.length <= limits.provenanceHeaderLength ? { [PROVENANCE_HEADER]: value } : {};
}

export function matchesFilter(provenance: Provenance | undefined, filter: Provenance): boolean {
  return PROVENANCE_FIELDS.every((field) => {
    const [value = "", wanted] = [provenance?.[field], filter[field]];
    if (!wanted) return true;
    return field === "command"
      ? value.includes(wanted)
      : field === "commit"
        ? value.startsWith(wanted)
        : value === wanted;
  });
}

/** Cuts a text to `length`, and shows where it has. */
export function clip(text: string, length: number = limits.buildTextLength): string {
  return (text.length > length ? `${text.slice(0, length - 1)}…` : text).toWellFormed();
}

function tidy(field: keyof Provenance, value: string): string {
  switch (field) {
    case "command":
      return clip(value, limits.commandLineLength);
    case "commit":
      return /^[0-9a-f]{7,64}$/i.test(value) ? value.toLowerCase() : "";
    case "repository":
      return clip(repositoryName(value));
    case "job":
      return jobAddress(value);
    default:
      return clip(value);
  }
}

/** One name for a repository, whether it was cloned over HTTPS or SSH, and with no credentials. */
function repositoryName(address: string): string {
  const hasScheme = /^[a-z+]+:\/\//i.test(address);
  const bare = address
    .replace(/^[a-z+]+:\/\//i, "")
    .replace(/^.*@/s, "")
    .replace(/[?#].*/s, "");
  return (hasScheme ? bare.replace(/^([^/:]+):\d+/, "$1") : bare.replace(/^([^/:]+):\/?/, "$1/")).replace(
    /(\.git)?\/?$/,
    "",
  );
}

/** A query may hold a signature, so it goes with the credentials. */
function jobAddress(address: string): string {
  if (!/^https?:/i.test(address) || !URL.canParse(address)) return "";
  const { origin, pathname, hash } = new URL(address);
  const bare = origin + pathname + hash;
  return bare.length <= limits.buildTextLength ? bare : "";
}

function first(...values: (string | undefined)[]): string | undefined {
  return values.find(Boolean);
}
