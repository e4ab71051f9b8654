/** Reading stored manifests, and following one to all that it reaches. */
import { collect } from "../../model/bytes.ts";
import { type Digest, distinct, type Hash, totalSize } from "../../model/content/digest.ts";
import { EdgecasError, inContext, isEdgecasError, quote } from "../../model/errors.ts";
import { type ImageNode, MOST_KIND_LENGTH } from "../../model/images/image-node.ts";
import { type Manifest, parseManifest, platformOfConfig } from "../../model/images/manifest.ts";
import { checkDocumentSize } from "../../model/images/oci.ts";
import { checkLimit, limits } from "../../model/limits.ts";
import { locateAll } from "../store/blobs/presence.ts";
import { readBlob, readMessage, readMessages } from "../store/blobs/read.ts";
import type { Store } from "../store/store.ts";

export const OWNER = "the manifest";

/** Nothing if there is no such blob, or it is no manifest. */
export async function readManifest(store: Store, hash: Hash): Promise<Manifest | undefined> {
  const location = await store.index.locateOne(hash);
  if (!location || location.size > limits.manifestBytes) return undefined;
  const bytes = await collect(readBlob(store, location));
  try {
    return parseManifest({ digest: { hash, size: bytes.length }, bytes });
  } catch (error) {
    if (isEdgecasError(error, "invalid_archive", "limit_exceeded")) return undefined;
    throw error;
  }
}

/** Each manifest, configuration and layer below `top`, once. Only the manifests among them are known to be stored. */
export async function partsOf(store: Store, top: Manifest): Promise<Digest[]> {
  const [parts, foreign] = [new Map<string, Digest>(), new Map<string, Digest>()];
  const addTo = (known: Map<string, Digest>, digests: Digest[]): Digest[] =>
    digests.filter((digest) => known.size < known.set(`${digest.hash}/${digest.size}`, digest).size);
  const opened = new Map<string, Digest>();
  const open = (manifest: Manifest): Digest[] => {
    addTo(parts, [...manifest.children, ...manifest.blobs]);
    addTo(foreign, manifest.foreign);
    checkLimit(parts.size + foreign.size, limits.imageParts, "the number of the image's parts");
    return addTo(opened, manifest.children);
  };
  for (let [level, depth] = [open(top), 1]; level.length > 0; depth++) {
    checkLimit(depth, limits.indexDepth, "the nesting of the image's indexes");
    checkLimit(totalSize(opened.values()), limits.imageManifestsBytes, "the size of the image's manifests");
    for (const { size } of level) checkDocumentSize(size);
    const locations = await locateAll(store, level, OWNER, { bytesOf: level });
    level = [];
    for await (const blob of readMessages(store, locations)) {
      try {
        level.push(...open(parseManifest(blob)));
      } catch (error) {
        throw inContext(`sha256:${blob.digest.hash}, which the index lists`, error);
      }
    }
  }
  // A foreign layer is kept with the image if somebody has pushed it all the same.
  const absent = new Set(await store.index.missing(Array.from(foreign.values(), ({ hash }) => hash)));
  addTo(
    parts,
    distinct(foreign.values()).filter(({ hash }) => !absent.has(hash)),
  );
  // Manifests are read in no fixed order, and the same image must always give the same node.
  return [...parts].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, digest]) => digest);
}

export async function kindOf(store: Store, manifest: Manifest): Promise<ImageNode["kind"]> {
  const { config, isImage, platforms, artifactType = "index" } = manifest;
  if (!config || !isImage || config.size > limits.manifestBytes)
    return [...new Set(platforms)].join(", ").slice(0, MOST_KIND_LENGTH) || artifactType;
  const { bytes } = await readMessage(store, config, OWNER, checkDocumentSize);
  return platformOfConfig(bytes)?.slice(0, MOST_KIND_LENGTH) ?? artifactType;
}

export function unknownManifest(repository: string, reference: string): EdgecasError {
  const name = `${repository}${reference.includes(":") ? "@" : ":"}${reference}`;
  return new EdgecasError(
    "not_found",
    `there is no ${quote(name)} here; "edgecas tags ${repository}" lists what there is`,
  );
}
