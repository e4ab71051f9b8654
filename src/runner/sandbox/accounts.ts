/** Who an action is, and the files of /etc that say so. */
import { lstatSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { MiB } from "../../model/units.ts";

export const SANDBOX_USER = { id: 1000, name: "builder", home: "/home/builder", host: "edgecas" };
const LINKS = { mtab: "/proc/self/mounts", localtime: "/usr/share/zoneinfo/Etc/UTC" };

/** The name and home that the `passwd` in `etc` has for the sandbox's user, or else ours. */
export function accountIn(etc: string): { name: string; home: string } {
  const fields = linesOf(join(etc, "passwd")).find(isOurs)?.split(":");
  return { name: fields?.[0] ?? SANDBOX_USER.name, home: fields?.[5] ?? SANDBOX_USER.home };
}

/** Adds to a private copy of /etc what makes the user and the host known, as a container engine does. */
export function addAccounts(etc: string, { name, home }: { name: string; home: string }): void {
  const { id, host } = SANDBOX_USER;
  const edit = (file: string, change: (lines: string[]) => string[]): void => {
    const lines = change(linesOf(join(etc, file)));
    // Writing to a symlink would follow it on the host.
    rmSync(join(etc, file), { recursive: true, force: true });
    writeFileSync(join(etc, file), lines.map((line) => `${line}\n`).join(""), "latin1");
  };
  const or =
    (...ours: string[]) =>
    (lines: string[]) =>
      lines.length > 0 ? lines : ours;
  edit("passwd", (lines) => [
    ...or(
      "root:x:0:0::/root:/bin/sh",
      "nobody:x:65534:65534::/:/bin/false",
    )(lines).filter((line) => !isOurs(line)),
    `${name}:x:${id}:${id}::${home}:/bin/sh`,
  ]);
  edit("group", (lines) =>
    lines.some(isOurs) ? lines : [...or("root:x:0:", "nogroup:x:65534:")(lines), `${name}:x:${id}:`],
  );
  edit("hosts", (lines) => [`127.0.0.1 localhost ${host}`, "::1 localhost", ...lines]);
  edit("hostname", () => [host]);
  edit("machine-id", or("1".repeat(32)));
  edit("timezone", or("Etc/UTC"));
  edit("nsswitch.conf", or("passwd: files", "group: files", "hosts: files dns"));
  // The runner's is mounted here for an action that has the network.
  edit("resolv.conf", () => []);
  for (const [file, target] of Object.entries(LINKS))
    if (!lstatSync(join(etc, file), { throwIfNoEntry: false })) symlinkSync(target, join(etc, file));
}

function isOurs(line: string): boolean {
  return line.split(":")[2] === String(SANDBOX_USER.id);
}

function linesOf(path: string): string[] {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  return stats?.isFile() && stats.size <= MiB
    ? readFileSync(path, "latin1").split(/\r?\n/).filter(Boolean)
    : [];
}
