import { existsSync, lstatSync, readdirSync, readFileSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { sha256 } from "./data.ts";

/** One line for each thing under `root`, to compare folders with no help from the product. */
export function inventory(root, prefix = "") {
  return readdirSync(root)
    .sort()
    .flatMap((name) => {
      const path = join(root, name);
      const stats = lstatSync(path);
      if (stats.isDirectory()) return [`${prefix}${name}/`, ...inventory(path, `${prefix}${name}/`)];
      if (stats.isSymbolicLink()) return `${prefix}${name} -> ${readlinkSync(path)}`;
      return `${prefix}${name}${stats.mode & 0o100 ? "*" : ""} ${sha256(readFileSync(path))}`;
    });
}

/** The files under `root` whose path matches. */
export function filesIn(root, pattern = /./) {
  return readdirSync(root, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .filter((path) => pattern.test(path));
}

/**
 * The bytes of those files, while a service may be using them. SQLite moves a journal into its database and then removes
 * it, so once a file has gone, all are read again.
 */
export function bytesIn(root, pattern) {
  for (let tries = 1; ; tries++) {
    try {
      return filesIn(root, pattern).map((path) => readFileSync(path));
    } catch (error) {
      if (error.code !== "ENOENT" || tries === 50) throw error;
    }
  }
}

/** The processes of this machine whose command line holds `text`. */
export function processesWith(text) {
  return readdirSync("/proc").filter((pid) => {
    try {
      return /^\d+$/.test(pid) && readFileSync(`/proc/${pid}/cmdline`, "utf8").includes(text);
    } catch {
      return false;
    }
  });
}

export function hasProgram(name) {
  return process.env.PATH.split(":").some((folder) => existsSync(join(folder, name)));
}
