/** Whether a project sends Bazel's build events to a service of its own. Bazel sends them to only one. */
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { readText } from "../../client/files/text-file.ts";

/** One on this machine is taken for an edgecas proxy, which need not be running. */
const BES_BACKEND =
  /^[^#\n]*--bes_backend\b(?![= \t]+["']?(?:unix:|(?:grpcs?:\/\/)?(?:127\.0\.0\.1|localhost|\[::1\]):))/m;
const WORKSPACE_IMPORT = /^[ \t]*(?:try-)?import[ \t]+["']?%workspace%\/([^"'\r\n]*[^"'\s])/gm;
const WORKSPACE_FILES = ["MODULE.bazel", "REPO.bazel", "WORKSPACE.bazel", "WORKSPACE"];

/** The rc file that names such a service, if one does. */
export function findBesBackend(workspace: string): string | undefined {
  const files = new Set([join(workspace, ".bazelrc"), join(homedir(), ".bazelrc")]);
  for (const file of files) {
    const text = textOfSettings(file);
    if (BES_BACKEND.test(text)) return file;
    for (const [, path = ""] of text.matchAll(WORKSPACE_IMPORT)) files.add(join(workspace, path));
  }
  return undefined;
}

/** The workspace that `folder` lies in, or else the folder itself. */
export function workspaceOf(folder: string): string {
  for (let path = folder; path !== dirname(path); path = dirname(path))
    if (WORKSPACE_FILES.some((name) => existsSync(join(path, name)))) return path;
  return folder;
}

/** A file that cannot be read is the tool's to complain of. */
export function textOfSettings(path: string): string {
  try {
    return readText(path, "latin1");
  } catch {
    return "";
  }
}
