import * as z from "zod";
import { limits } from "../limits.ts";
import { hash, listOf, reference, text } from "./fields.ts";

export const missingRequest = z.strictObject({ digests: listOf(hash, limits.missingDigests) });
export const batchReadRequest = z.strictObject({ digests: listOf(hash, limits.batchReadDigests) });
export const treeReadRequest = z.strictObject({
  roots: listOf(z.strictObject({ sha256: hash, size: z.int().nonnegative() }), limits.batchReadDigests),
  /** Folders that the caller has, with all the listings inside them, by the start of their hash. */
  held: listOf(
    z.string().regex(/^[0-9a-f]{16}$/, "give the first 16 hex digits of each hash"),
    limits.heldFolders,
  ).default([]),
});
export const resultsRequest = z.strictObject({
  actions: listOf(hash, limits.batchResults),
  enclose: z.boolean().default(false),
});
export const spliceRequest = z.strictObject({ chunks: listOf(hash, limits.chunksPerBlob) });

const expiresIn = z.coerce.number().int().min(1).max(limits.signedUrlSeconds).default(3600);

export const refQuery = z.object({ ref: reference });
export const expiryQuery = z.object({ expiresIn });
export const downloadQuery = z.object({
  via: z.enum(["proxy", "redirect", "url"]).default("proxy"),
  expiresIn,
});

export const uploadRequest = z.strictObject({
  sha256: hash,
  size: z.int().nonnegative(),
  mode: z.enum(["presigned", "multipart"]).default("presigned"),
  partSize: z.int().min(limits.minPartBytes).max(limits.requestBytes).optional(),
  expiresIn,
});

const etag = z
  .string()
  .regex(/^"?[\x21\x23-\x7e]{1,1024}"?$/, "expected the ETag that the part's PUT returned")
  .transform((value) => value.replaceAll('"', ""));

export const partReport = z.strictObject({ etag });
export const completeRequest = z.strictObject({
  parts: listOf(z.strictObject({ number: z.int(), etag }), limits.parts).default([]),
});

export const treeRequest = z.strictObject({
  entries: listOf(
    z
      .strictObject({
        path: text,
        ref: reference.optional(),
        executable: z.boolean().optional(),
        target: text.optional(),
      })
      .refine(
        ({ ref, target }) => (ref === undefined) !== (target === undefined),
        'give either "ref" or, for a symlink, "target"',
      ),
    limits.actionInputs,
  ),
});
