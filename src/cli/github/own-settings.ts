/** What a job has set up for its build tools by itself. The action leaves that as it is. */
import { homedir } from "node:os";
import { join } from "node:path";
import { setting } from "../../client/config/folders.ts";
import { readText } from "../../client/files/text-file.ts";

const BES_BACKEND = /^[^#\n]*--bes_backend\b/m;
const WORKSPACE_IMPORT = /^[ \t]*(?:try-)?import[ \t]+["']?%workspace%\/([^"'\r\n]*[^"'\s])/gm;

/** The rc file that names a backend for Bazel's build events, if one does. Bazel sends them to only one. */
export function findBesBackend(workspace: string): string | undefined {
  const files = new Set([join(workspace, ".bazelrc"), join(homedir(), ".bazelrc")]);
  for (const file of files) {
    const text = textOf(file);
    if (BES_BACKEND.test(text)) return file;
    for (const [, path = ""] of text.matchAll(WORKSPACE_IMPORT)) files.add(join(workspace, path));
  }
  return undefined;
}

/** By the variable, which turns the program off if it is empty, or by `go env -w`. */
export function hasGoCacheProgram(): boolean {
  const configs =
    process.platform === "darwin"
      ? join(homedir(), "Library", "Application Support")
      : (setting("XDG_CONFIG_HOME") ?? join(homedir(), ".config"));
  const written = textOf(setting("GOENV") ?? join(configs, "go", "env"));
  return process.env.GOCACHEPROG !== undefined || /^GOCACHEPROG=/m.test(written);
}

/** A file that cannot be read is the tool's to complain of. */
function textOf(path: string): string {
  try {
    return readText(path, "latin1");
  } catch {
    return "";
  }
}
