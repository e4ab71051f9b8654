/**
 * The OCI and Docker documents that lead from an image's digest to its layers. Each names the next by
 * its SHA-256, so the digest alone decides an image's files, and its parts are ordinary blobs.
 */
import * as z from "zod";
import { type Digest, type Hash, parseHash, totalSize } from "../content/digest.ts";
import { EdgecasError, inContext, quote } from "../errors.ts";
import { checkLimit, limits } from "../limits.ts";
import { hash, listOf, validate } from "../schemas/fields.ts";
import { parseJson } from "../text/json.ts";

const descriptor = z.object({
  digest: hash,
  size: z.int().nonnegative().max(limits.archiveBytes),
  platform: z.object({ os: z.string(), architecture: z.string(), variant: z.string().optional() }).optional(),
  annotations: z.record(z.string(), z.string()).optional(),
});
type Descriptor = z.infer<typeof descriptor>;

const index = z.object({ manifests: listOf(descriptor, 1000) });
const manifest = z.object({ config: descriptor, layers: listOf(descriptor, limits.imageLayers) });

const texts = z.array(z.string()).nullish();
export const imageConfig = z.object({
  architecture: z.string().max(100).optional(),
  config: z.object({ Env: texts, Entrypoint: texts, Cmd: texts }).nullish(),
});

export interface Choice {
  /** Like `linux/amd64` or `linux/arm/v7`. */
  platform: string;
  /** Which image of a layout or a `docker save` file, if it has several. */
  tag?: string | undefined;
}

/** What a build tool's platform property `container-image` names. */
export interface PinnedImage extends Choice {
  type: "image";
  /** Only says where it can be pulled from. */
  name: string;
  hash: Hash;
}

export interface ImageParts {
  config: Digest;
  layers: Digest[];
}

/** `arch` chooses among the images of an index. */
export function pinnedImage(name: string, arch = "amd64"): PinnedImage {
  const platform = `linux/${arch}`;
  const [, hex] = /@sha256:([0-9a-f]{64})$/.exec(name) ?? [];
  if (hex !== undefined) return { type: "image", name, hash: parseHash(hex), platform };
  throw new EdgecasError(
    "invalid_action",
    movingTag(name, `${pinnedName(name, "<hex>")}, which "edgecas image pull" prints`),
    {
      image: { name, platform },
    },
  );
}

/** For the root file system `oci`, whose manifest has been chosen already. */
export function imageOfManifest({ hash }: Digest): PinnedImage {
  return { type: "image", name: `sha256:${hash}`, hash, platform: "linux" };
}

export function pinnedName(name: string, hex: string): string {
  return `docker://${name.replace(/^docker:\/\/|(:[\w.-]+)?(@.*)?$/g, "")}@sha256:${hex}`;
}

export function movingTag(name: string, pinned: string): string {
  return `the container-image ${quote(name)} has no digest, and a tag can move while the cache key stays; write ${pinned}`;
}

export function parseDocument<Schema extends z.ZodType>(
  what: string,
  bytes: Uint8Array,
  schema: Schema,
): z.output<Schema> {
  try {
    return validate(schema, parseJson(bytes), "invalid_archive");
  } catch (error) {
    throw inContext(`the image's ${what}`, error);
  }
}

export function checkDocumentSize(size: number): void {
  checkLimit(size, limits.packedBlobBytes, "the size of an image's manifest or configuration");
}

/** Follows an index or a manifest down to one image. `read` gives the verified bytes of another manifest. */
export async function resolveParts(
  document: Uint8Array,
  read: (manifest: Digest) => Promise<Uint8Array>,
  choice: Choice,
  depth = 0,
): Promise<ImageParts> {
  checkLimit(depth, limits.indexDepth, "the nesting of the image's indexes");
  const digestOf = ({ digest, size }: Descriptor): Digest => ({ hash: digest, size });
  if ("manifests" in parseDocument("manifest", document, z.looseObject({}))) {
    const chosen = digestOf(choose(parseDocument("index", document, index).manifests, choice));
    checkDocumentSize(chosen.size);
    return resolveParts(await read(chosen), read, { platform: choice.platform }, depth + 1);
  }
  const { config, layers } = parseDocument("manifest", document, manifest);
  const parts = { config: digestOf(config), layers: layers.map(digestOf) };
  checkDocumentSize(config.size);
  checkLimit(totalSize(parts.layers), limits.archiveBytes, "the size of the image");
  return parts;
}

/** Whether a full image name, like `docker.io/library/app:1`, is what the user calls `tag`. */
export function answersTo(name: string, tag: string): boolean {
  return name === tag || name.endsWith(`:${tag}`) || name.endsWith(`/${tag}`);
}

function choose(candidates: Descriptor[], { platform, tag }: Choice): Descriptor {
  const namesOf = ({ annotations = {} }: Descriptor): string[] =>
    ["org.opencontainers.image.ref.name", "io.containerd.image.name"].flatMap(
      (key) => annotations[key] ?? [],
    );
  const platformOf = ({ platform: given }: Descriptor): string =>
    given ? [given.os, given.architecture, given.variant].filter(Boolean).join("/") : platform;
  const named = candidates.filter(
    (item) => tag === undefined || namesOf(item).some((name) => answersTo(name, tag)),
  );
  const fitting = named.filter((item) => `${platformOf(item)}/`.startsWith(`${platform}/`));
  const tags = [...new Set(candidates.flatMap(namesOf))].slice(0, 20).map(quote).join(", ");
  const [first] = fitting;
  if (named.length === 0)
    throw new EdgecasError(
      "not_found",
      `there is no image ${quote(tag ?? "")}; there ${tags ? `are ${tags}` : "are no named ones"}`,
    );
  if (!first)
    throw new EdgecasError(
      "not_found",
      `the image is not made for ${platform}, only for ${[...new Set(named.map(platformOf))].join(", ")}; choose one with --platform, or with the platform property "Arch"`,
    );
  if (tag === undefined && fitting.some((item) => item.digest !== first.digest && namesOf(item).length > 0)) {
    throw new EdgecasError("invalid_request", `there are several images (${tags}); choose one with --tag`);
  }
  return first;
}
