/** Deleting a tag, or a manifest with its tags and referrers. The bytes go when garbage collection finds them unused. */
import { decodeNode } from "../../model/artifacts/data-node.ts";
import type { Hash } from "../../model/content/digest.ts";
import { EdgecasError } from "../../model/errors.ts";
import { checkLimit, limits } from "../../model/limits.ts";
import { findImageTag, type ImageTag, listImageTags } from "../names/image-tags.ts";
import { checkMayChangeNames, removeTag } from "../names/tags.ts";
import { readMessages } from "../store/blobs/read.ts";
import type { Store } from "../store/store.ts";
import { unknownManifest } from "./contents.ts";
import { findImageEntry, markDeleted, removeImageEntry } from "./entries.ts";
import { findByDigest } from "./find.ts";
import { referrerName, referrersPackage } from "./referrers.ts";

/** Of a build cache, only the entry of the caller's own scope goes. */
export async function deleteTag(store: Store, actor: string, repository: string, tag: string): Promise<void> {
  const name = { package: repository, tag };
  const [kept, cached] = await Promise.all([findImageTag(store, name), findImageEntry(store, name)]);
  if (!kept && !cached) throw unknownManifest(repository, tag);
  if (kept) await removeTag(store, actor, name, { force: false });
  if (!cached) return;
  const wasOwn = await removeImageEntry(store, actor, name);
  if (!wasOwn && store.scope !== "")
    throw new EdgecasError("forbidden", `${repository}:${tag} is another scope's, so it stays`);
}

export async function deleteManifest(
  store: Store,
  actor: string,
  repository: string,
  hash: Hash,
): Promise<void> {
  checkMayChangeNames(store);
  const manifest = await findByDigest(store, repository, hash);
  if (!manifest) throw unknownManifest(repository, `sha256:${hash}`);
  const { subject } = manifest;
  const [own, listing, referrers] = await Promise.all([
    listImageTags(store, repository, { version: `sha256:${hash}`, limit: limits.deletedTags + 1 }),
    subject && findImageTag(store, referrerName(repository, subject, hash)),
    referrersBelow(store, repository, hash),
    checkNoVersionNeeds(store, repository, hash),
  ]);
  const tags = [...referrers, ...(listing ? [listing] : []), ...own];
  checkLimit(
    tags.length,
    limits.deletedTags,
    "the number of the manifest's tags and referrers",
    "delete some first",
  );
  for (const tag of tags) await removeTag(store, actor, tag, { force: false });
  if (subject && !listing) await removeImageEntry(store, actor, referrerName(repository, subject, hash));
  await markDeleted(store, actor, { repository, hash, deleted: true });
}

/** Those of referrers too, such as the signature of an SBOM. It stops soon after the limit on a deletion. */
async function referrersBelow(store: Store, repository: string, subject: Hash): Promise<ImageTag[]> {
  const of = (hash: Hash): Promise<ImageTag[]> =>
    listImageTags(store, referrersPackage(repository), {
      prefix: referrerName(repository, hash, "").tag,
      limit: limits.deletedTags + 1,
    });
  const found = await of(subject);
  for (const { manifest } of found)
    if (found.length <= limits.deletedTags) found.push(...(await of(manifest)));
  return found;
}

/** An immutable tag would be of no use without its manifest, or without one that its index lists. */
async function checkNoVersionNeeds(store: Store, repository: string, hash: Hash): Promise<void> {
  for (let after: string | undefined = ""; after !== undefined;) {
    const versions: ImageTag[] = await listImageTags(store, repository, {
      immutable: true,
      after,
      limit: limits.pageRows,
    });
    const nodes = await store.index.locate(versions.map(({ node }) => node));
    for await (const blob of readMessages(
      store,
      [...nodes.values()].filter(({ size }) => size > 0),
    )) {
      if (!decodeNode(blob).links.some((link) => link.hash === hash)) continue;
      const tag = versions.find(({ node }) => node === blob.digest.hash)?.tag ?? "";
      throw new EdgecasError(
        "conflict",
        `${repository}:${tag} is immutable and needs this manifest; only an admin can remove it, with "edgecas untag --force"`,
      );
    }
    after = versions[limits.pageRows - 1]?.tag;
  }
}
