/** An image of the registry as an action's root file system. */
import { type RootFs, rootFsOf } from "../../model/actions/action.ts";
import { formatReference, type Reference } from "../../model/artifacts/reference.ts";
import type { Digest, Hash } from "../../model/content/digest.ts";
import { EdgecasError, quote } from "../../model/errors.ts";
import { isRepository, isTag, parseDigest } from "../../model/images/distribution.ts";
import { imageNodeOf } from "../../model/images/image-node.ts";
import type { Manifest } from "../../model/images/manifest.ts";
import { resolveParts } from "../../model/images/oci.ts";
import type { Node } from "../../model/trees/directory.ts";
import { asInput, type Pin, readNode, resolveInputs } from "../names/links.ts";
import type { UpstreamStore } from "../upstream/pull.ts";
import { type Mirror, mirrorOf } from "../upstream/registry.ts";
import { readManifest } from "./contents.ts";
import { mirroredByDigest, mirroredByTag, pullBlobs } from "./mirrors.ts";

const OWNER = "the root file system";

export interface ChosenImage {
  /** Of what the name stands for, which may be an index. */
  hash: Hash;
  /** The one for the platform. */
  manifest: Digest;
  /** Names the same image however its tag moves. */
  fixed: Reference;
}

/** A tree, an archive, or the image for `arch`. */
export async function resolveRoot(
  store: UpstreamStore,
  reference: Reference,
  pin: Pin,
  arch: string | undefined,
): Promise<RootFs> {
  const image = await asInput(OWNER, chooseImage(store, reference, pin, platformOf(arch)));
  if (image) return { type: "oci", digest: image.manifest };
  return rootFsOf(((await resolveInputs(store, [reference], OWNER, pin)) as [Node])[0]);
}

export function platformOf(arch = "amd64"): string {
  return `linux/${arch}`;
}

/** Nothing if the reference names something else. What a remote's image needs for the platform is pulled. */
export async function chooseImage(
  store: UpstreamStore,
  reference: Reference,
  pin: Pin,
  platform: string,
): Promise<ChosenImage | undefined> {
  if (reference.type === "blob" || reference.type === "tree" || reference.path.length > 0) return undefined;
  const mirror =
    reference.type === "name" && isRepository(reference.package)
      ? await mirrorOf(store, reference.package)
      : undefined;
  const top = await manifestNamed(store, reference, mirror, pin);
  if (!top) return undefined;

  let chosen = top;
  const read = async ({ hash }: Digest): Promise<Uint8Array> => {
    const found = await byDigest(store, mirror, hash);
    if (!found)
      throw new EdgecasError(
        "not_found",
        `the manifest sha256:${hash} of its index is gone; push the image again`,
      );
    return (chosen = found).bytes;
  };
  const { config, layers } = await resolveParts(top.bytes, read, { platform });
  if (!chosen.isImage) {
    const kind = chosen.artifactType ?? "";
    throw new EdgecasError(
      "invalid_reference",
      `${formatReference(reference)} is no container image, but a ${quote(kind)}`,
    );
  }
  if (mirror) await pullBlobs(store, mirror, [config, ...layers]);
  const { hash } = top.digest;
  const hasNoTag = reference.type === "name" && (mirror !== undefined || reference.tag.startsWith("sha256:"));
  const fixed = hasNoTag ? { ...reference, tag: `sha256:${hash}` } : await pin(reference);
  return { hash, manifest: chosen.digest, fixed };
}

async function manifestNamed(
  store: UpstreamStore,
  reference: Reference,
  mirror: Mirror | undefined,
  pin: Pin,
): Promise<Manifest | undefined> {
  if (reference.type === "name" && reference.tag.startsWith("sha256:")) {
    const manifest = await byDigest(store, mirror, parseDigest(reference.tag));
    if (manifest) return manifest;
  }
  if (reference.type === "name" && mirror && isTag(reference.tag))
    return (await mirroredByTag(store, mirror, reference.tag)).manifest;
  const pinned = await pin(reference);
  const image = pinned.type === "node" ? imageNodeOf(await readNode(store, pinned)) : undefined;
  return image && readManifest(store, image.manifest.hash);
}

async function byDigest(
  store: UpstreamStore,
  mirror: Mirror | undefined,
  hash: Hash,
): Promise<Manifest | undefined> {
  return mirror ? (await mirroredByDigest(store, mirror, hash)).manifest : readManifest(store, hash);
}
