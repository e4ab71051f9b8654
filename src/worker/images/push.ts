/** Storing a manifest under its names. All that can refuse it is asked first, so a refused one leaves nothing behind. */
import { formatName, linkRef, type Name } from "../../model/artifacts/reference.ts";
import type { Blob, Digest } from "../../model/content/digest.ts";
import { EdgecasError } from "../../model/errors.ts";
import { encodeImageNode, type ImageNode } from "../../model/images/image-node.ts";
import type { Manifest } from "../../model/images/manifest.ts";
import type { PackageStore } from "../names/dependencies/catalog.ts";
import { describeImage } from "../names/image-tags.ts";
import { publish } from "../names/publish.ts";
import { readTagRow, type TagRow } from "../names/tag-rows.ts";
import { setTag } from "../names/tags.ts";
import type { Checked } from "../namespaces/epochs.ts";
import { putBlobs } from "../store/blobs/write.ts";
import { CompletenessCheck } from "../store/trees/completeness.ts";
import { kindOf, OWNER, partsOf } from "./contents.ts";
import { folderOf, isMarkedDeleted, markDeleted, putImageEntry } from "./entries.ts";
import { referrerName } from "./referrers.ts";

/** A name that a push writes: a tag, which keeps the image for good, or a cache entry, which expires. */
interface Destination {
  name: Name;
  expires: boolean;
  /** The tag that has this name now. */
  held?: TagRow | undefined;
}

/** Buildah, podman and kaniko push each cached layer as an ordinary image, under its cache key. */
export function isCacheKey(tag: string): boolean {
  return /^[0-9a-f]{64}$/.test(tag);
}

export async function pushManifest(
  store: PackageStore,
  actor: string,
  repository: string,
  manifest: Manifest,
  tags: readonly string[],
): Promise<void> {
  const { hash } = manifest.digest;
  const check = new CompletenessCheck(store, OWNER);
  const checkParts = async (): Promise<Digest[]> => {
    const found = await partsOf(store, manifest);
    await check.addFiles(found);
    await check.finish();
    return found;
  };
  const [parts, kind, destinations, wasDeleted] = await Promise.all([
    checkParts(),
    kindOf(store, manifest),
    destinationsOf(store, repository, manifest, tags),
    isMarkedDeleted(store, repository, hash),
  ]);
  const image = { manifest: manifest.digest, parts, kind };
  const [node, folder] = [encodeImageNode(image), folderOf(parts)];
  const changes = destinations.filter(({ held }) => held?.ref !== linkRef({ type: "node", ...node.digest }));
  changes.forEach(checkMayWrite);

  const holders = new Set(destinations.map(({ expires }) => (expires ? folder : node)));
  const checked = await check.finish(() => putBlobs(store, [manifest, ...holders]));
  if (wasDeleted) await markDeleted(store, actor, { repository, hash, deleted: false });
  for (const { name, expires } of changes) {
    await (expires
      ? putImageEntry(store, actor, name, { manifest: manifest.digest, folder: folder.digest, checked })
      : keep(store, actor, name, { image, node, checked }));
  }
}

async function destinationsOf(
  store: PackageStore,
  repository: string,
  { digest, subject, isBuildKitCache, isBuildKitAttestation }: Manifest,
  tags: readonly string[],
): Promise<Destination[]> {
  const named = tags.map(async (tag): Promise<Destination> => {
    const [name, expires] = [{ package: repository, tag }, isBuildKitCache || isCacheKey(tag)];
    if (!expires && store.scope !== "") {
      throw new EdgecasError(
        "forbidden",
        `a credential with a scope may not set the tag ${repository}:${tag}; it may push build caches, and images by digest`,
      );
    }
    return { name, expires, held: await readTagRow(store, name) };
  });
  const referrer = subject && {
    name: referrerName(repository, subject, digest.hash),
    expires: store.scope !== "" || isBuildKitAttestation,
  };
  return [...(referrer ? [referrer] : []), ...(await Promise.all(named))];
}

function checkMayWrite({ name, expires, held }: Destination): void {
  const shown = `${name.package}:${name.tag}`;
  if (held && expires)
    throw new EdgecasError(
      "conflict",
      `${shown} is a tag, which would hide this build cache; give the cache another name`,
    );
  if (held?.immutable)
    throw new EdgecasError(
      "conflict",
      `${shown} is immutable, as "edgecas tag ${formatName(name)}" shows; use another tag`,
    );
}

/** The push's own check counts unless a collection has begun since, in which case `publish` checks again. */
async function keep(
  store: PackageStore,
  actor: string,
  name: Name,
  { image, node, checked }: { image: ImageNode; node: Blob; checked: Checked },
): Promise<void> {
  const change = {
    target: { type: "node", ...node.digest },
    immutable: false,
    fileName: undefined,
    metadata: {},
  } as const;
  const set = await setTag(store, actor, name, {
    ...change,
    detected: describeImage(image),
    epoch: checked.epoch,
  });
  if (!set) await publish(store, actor, name, change);
}
