import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { Uint8ArrayReader, Uint8ArrayWriter, ZipWriter } from "@zip.js/zip.js";
import { Header } from "tar";
import { folder } from "./service.ts";

/** A tar archive of `{ path, body?, type?, linkpath?, mode? }` entries, written exactly as given. */
export function tar(entries) {
  const blocks = entries.flatMap(({ body = "", ...fields }) => {
    const bytes = Buffer.from(body);
    const block = Buffer.alloc(512);
    new Header({ type: "File", mode: 0o644, mtime: new Date(0), size: bytes.length, ...fields }).encode(
      block,
    );
    return [block, bytes, Buffer.alloc((512 - (bytes.length % 512)) % 512)];
  });
  return Buffer.concat([...blocks, Buffer.alloc(1024)]);
}

/** The entries of a root file system that has this machine's /bin/sh and nothing else. */
export const shellRoot = () => programRoot("/bin/sh");

export function programRoot(...programs) {
  const libraries = execFileSync("ldd", programs, { encoding: "utf8" }).match(/\/\S+(?= \()/g);
  return [...programs, ...new Set(libraries)].map((path) => ({
    path: path.slice(1),
    body: readFileSync(path),
    mode: 0o755,
  }));
}

export const symlink = (path, linkpath) => ({ path, linkpath, type: "SymbolicLink" });

/** A zip archive of `{ path, body?, mode? }` entries. One with a mode is marked as made on Unix. */
export async function zip(entries) {
  const writer = new ZipWriter(new Uint8ArrayWriter(), { useWebWorkers: false });
  for (const { path, body = "", mode } of entries) {
    const origin = mode
      ? { versionMadeBy: 3 << 8, externalFileAttributes: mode * 2 ** 16 }
      : { versionMadeBy: 20, msDosCompatible: true };
    await writer.add(path, new Uint8ArrayReader(new Uint8Array(Buffer.from(body))), origin);
  }
  return Buffer.from(await writer.close());
}

export function npmTarball(manifest, files = []) {
  return gzipSync(tar([...files, { path: "package/package.json", body: JSON.stringify(manifest) }]));
}

export function wheel(name, version) {
  const info = `${name}-${version}.dist-info`;
  return zip([
    { path: `${info}/METADATA`, body: `Metadata-Version: 2.1\nName: ${name}\nVersion: ${version}\n` },
    { path: `${info}/WHEEL`, body: "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n" },
  ]);
}

/** As Debian's own tool builds it. */
export function deb(control, compression = "xz") {
  const [root, file] = [folder({ "DEBIAN/control": control }), join(folder(), "built.deb")];
  execFileSync("dpkg-deb", ["--nocheck", `-Z${compression}`, "--root-owner-group", "--build", root, file], {
    stdio: "ignore",
  });
  return readFileSync(file);
}
