/** The part of the runner's /etc that programs need, and that holds neither a secret nor the host's identity. */
import { hash } from "node:crypto";
import {
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";

export const DPKG_STATUS = "/var/lib/dpkg/status";

/** Made when packages are installed, or kept by a package manager that gives no checksums. */
const GENERATED =
  /^(alternatives|ld\.so\.(cache|conf|conf\.d)|ld-musl-.*\.path|.*[-_](release|version)|java(-.*)?|jvm|fonts|protocols|services|rpc|shells|magic|mime\.types|crypto-policies|terminfo|texmf|xml|sgml|papersize)$/;
const CERTIFICATES = [
  "ssl/certs",
  "ssl/cert.pem",
  "ca-certificates/extracted",
  "pki/ca-trust/extracted",
  "pki/java",
  "pki/tls/certs",
  "pki/tls/cert.pem",
];

/** Copies it into an empty folder. */
export function copySystemEtc(target: string): void {
  const copied = new Set<string>();
  const copy = (name: string, md5?: string): void => {
    const [from, to] = [join("/etc", name), join(target, name)];
    try {
      const stats = lstatSync(from);
      if (copied.has(name) || !isPublic(name)) return;
      copied.add(name);
      if (stats.isDirectory()) return readdirSync(from).forEach((inner) => copy(join(name, inner)));
      const bytes = stats.isFile() ? readFileSync(from) : undefined;
      if (md5 !== undefined && (!bytes || hash("md5", bytes) !== md5)) return;
      mkdirSync(dirname(to), { recursive: true });
      if (!bytes) return symlinkSync(readlinkSync(from), to);
      writeFileSync(to, bytes, { flag: "wx", mode: stats.mode & 0o755 });
      utimesSync(to, stats.atime, stats.mtime);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).path !== from) throw error;
    }
  };
  for (const name of [...readdirSync("/etc").filter((entry) => GENERATED.test(entry)), ...CERTIFICATES])
    copy(name);
  for (const [name, md5] of packagedFiles()) copy(name, md5);
}

/** dpkg's configuration files. One that still has its package's checksum is public, whatever it is for. */
function packagedFiles(): [name: string, md5: string][] {
  if (!lstatSync(DPKG_STATUS, { throwIfNoEntry: false })) return [];
  const lines = readFileSync(DPKG_STATUS, "utf8").matchAll(/^ \/etc\/(\S+) ([0-9a-f]{32})$/gm);
  return Array.from(lines, ([, name = "", md5 = ""]) => [name, md5]);
}

/** Whether every user may read it, and no symlink leads there. */
function isPublic(name: string): boolean {
  for (let path = dirname(name); path !== "."; path = dirname(path)) {
    const stats = lstatSync(join("/etc", path));
    if (!stats.isDirectory() || (stats.mode & 0o001) === 0) return false;
  }
  return (lstatSync(join("/etc", name)).mode & 0o004) !== 0;
}
