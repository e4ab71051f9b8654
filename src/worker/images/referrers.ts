/**
 * A referrer is kept under a name of its own, `REPOSITORY/_referrers@SUBJECT-REFERRER`, which no registry client can
 * write. So pushes never race for a shared list. The name is a tag, or a cache entry for the referrer of a scope and for
 * an attestation of BuildKit's, whose tags would pile up with each build.
 */
import type { Name } from "../../model/artifacts/reference.ts";
import { batchesOf } from "../../model/batches.ts";
import { type Hash, isHash } from "../../model/content/digest.ts";
import { isEdgecasError } from "../../model/errors.ts";
import { type Manifest, parseManifest } from "../../model/images/manifest.ts";
import { limits } from "../../model/limits.ts";
import { findImageTag, listImageTags } from "../names/image-tags.ts";
import { readMessages } from "../store/blobs/read.ts";
import type { Store } from "../store/store.ts";
import { findImageEntry, listImageEntries } from "./entries.ts";

const PER_PAGE = 200;

export interface Descriptor {
  mediaType: string;
  digest: string;
  size: number;
  artifactType: string | undefined;
  annotations: Record<string, string> | undefined;
}

export function referrersPackage(repository: string): string {
  return `${repository}/_referrers`;
}

export function referrerName(repository: string, subject: Hash, referrer: string): Name {
  return { package: referrersPackage(repository), tag: `${subject}-${referrer}` };
}

export async function isListed(
  store: Store,
  repository: string,
  subject: Hash,
  referrer: Hash,
): Promise<boolean> {
  const name = referrerName(repository, subject, referrer);
  const found = await Promise.all([findImageTag(store, name), findImageEntry(store, name)]);
  return found.some(Boolean);
}

/** The digests of a subject's next referrers that the caller sees, in order. */
async function referrersAfter(
  store: Store,
  repository: string,
  subject: Hash,
  after = "",
): Promise<{ hashes: Hash[]; more: boolean }> {
  const all = referrerName(repository, subject, "");
  const [kept, expiring] = await Promise.all([
    listImageTags(store, all.package, { prefix: all.tag, after: all.tag + after, limit: PER_PAGE + 1 }),
    listImageEntries(store, all, { after, limit: PER_PAGE + 1 }),
  ]);
  const hashes = [...new Set([...kept.map(({ tag }) => tag), ...expiring])]
    .map((tag) => tag.slice(all.tag.length))
    .filter((hex) => hex > after)
    .filter(isHash)
    .sort();
  return { hashes: hashes.slice(0, PER_PAGE), more: hashes.length > PER_PAGE };
}

/** A page of them, which a client can take as one manifest. `next` is the `after` of the page that follows. */
export async function listReferrers(
  store: Store,
  repository: string,
  subject: Hash,
  after?: string,
): Promise<{ descriptors: Descriptor[]; next: Hash | undefined }> {
  const { hashes, more } = await referrersAfter(store, repository, subject, after);
  const found = await store.index.locate(hashes, hashes);
  const stored = hashes
    .flatMap((hash) => found.get(hash) ?? [])
    .filter(({ size }) => size <= limits.manifestBytes);
  const [page = []] = batchesOf(stored, {
    count: PER_PAGE,
    bytes: limits.manifestBytes,
    sizeOf: ({ size }) => size,
  });
  const descriptors: Descriptor[] = [];
  for await (const blob of readMessages(store, page)) {
    try {
      const manifest = parseManifest(blob);
      if (manifest.subject === subject) descriptors.push(descriptorOf(manifest));
    } catch (error) {
      // The native API can put anything under a referrer's name.
      if (!isEdgecasError(error, "invalid_archive", "limit_exceeded")) throw error;
    }
  }
  return {
    descriptors: descriptors.sort((a, b) => (a.digest < b.digest ? -1 : 1)),
    next: page.length < stored.length ? page.at(-1)?.hash : more ? hashes.at(-1) : undefined,
  };
}

function descriptorOf({ mediaType, digest, artifactType, annotations }: Manifest): Descriptor {
  return { mediaType, digest: `sha256:${digest.hash}`, size: digest.size, artifactType, annotations };
}
