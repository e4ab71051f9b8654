/** What an image's tag points to: a node that links the manifest and then all that the manifest reaches. */
import { type DataNode, encodeNode } from "../artifacts/data-node.ts";
import type { Blob, Digest } from "../content/digest.ts";
import { parseJson } from "../text/json.ts";

const FORMAT = "image/1";
export const MOST_KIND_LENGTH = 300;

export interface ImageNode {
  manifest: Digest;
  /** Further manifests, configurations and layers. */
  parts: Digest[];
  /** For people: its platforms, or else its artifact type, cut to `MOST_KIND_LENGTH`. */
  kind: string;
}

export function encodeImageNode({ manifest, parts, kind }: ImageNode): Blob {
  return encodeNode({
    data: new TextEncoder().encode(JSON.stringify({ format: FORMAT, kind })),
    links: [manifest, ...parts].map(({ hash, size }) => ({ type: "blob", hash, size })),
  });
}

/** Nothing for a node of another kind. */
export function imageNodeOf({ data, links }: DataNode): ImageNode | undefined {
  const [manifest, ...parts] = links.map(({ hash, size }) => ({ hash, size }));
  try {
    const { format, kind } = parseJson(data) as Record<string, unknown>;
    if (format !== FORMAT || typeof kind !== "string" || !manifest) return undefined;
    return { manifest, parts, kind: kind.slice(0, MOST_KIND_LENGTH) };
  } catch {
    return undefined;
  }
}
