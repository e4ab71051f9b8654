/** Collecting, checking and backing up a namespace. */
import * as z from "zod";
import type { Failure } from "../errors.ts";
import { limits } from "../limits.ts";
import { listOf, reference, text } from "./fields.ts";
import { fileName, metadata, name } from "./names.ts";

/** Chosen by the caller, so that a repeated request starts nothing. */
const id = z.uuid().optional();

export const gcRequest = z.strictObject({
  id,
  dryRun: z.boolean().default(false),
  /** The namespace's retention by default. */
  unusedForSeconds: z.number().nonnegative().max(limits.retentionSeconds).optional(),
  force: z.boolean().default(false),
});
export type GcRequest = z.input<typeof gcRequest>;

export const fsckRequest = z.strictObject({
  id,
  deep: z.boolean().default(false),
  rebuildIndex: z.boolean().default(false),
});
export type FsckRequest = z.input<typeof fsckRequest>;

/** `bytes` are as stored: after deduplication and compression. */
export type Usage = { blobs: number; bytes: number };

export interface GcReport {
  /** What was last used at this time or earlier has gone, unless something holds it. */
  usedBy: number;
  removed: Usage & { entries: number };
  /** Objects in R2. A rewritten one is deleted too, and frees what was dead in it. */
  objects: { deleted: number; rewritten: number; freedBytes: number };
  kept: Usage & { objects: number; objectBytes: number };
  /** Whether the namespace is still past its quota. */
  overQuota: boolean;
}

export interface Problem {
  ref: string;
  /** A `damaged` blob is set aside. A `lost` one is missing, though a name reaches it. */
  kind: "damaged" | "lost";
  cause: string;
}

export interface FsckReport {
  checked: Usage & { objects: number };
  /** The blobs that a rebuild found in R2 and the index lacked. */
  restored: number;
  damaged: number;
  lost: number;
  /** The first of them. */
  problems: Problem[];
}

interface Job {
  id: string;
  state: "running" | "done" | "failed";
  /** What it is doing now. */
  phase: string;
  startedBy: string;
  startedAt: number;
  endedAt?: number;
  error?: Failure;
}

export type GcJob = Job & { kind: "gc"; dryRun: boolean; report: GcReport };
export type FsckJob = Job & { kind: "fsck"; report: FsckReport };
export type UpkeepJob = GcJob | FsckJob;

export const digestsQuery = z.object({
  /** The last hash of the page before, or the start of one. */
  after: z
    .string()
    .regex(/^[0-9a-f]{0,64}$/, "expected lower-case hex digits")
    .default(""),
  limit: z.coerce.number().int().min(1).max(limits.missingDigests).default(limits.pageRows),
});

export const backupQuery = z.object({
  after: z
    .string()
    .max(16 * limits.keyBytes)
    .optional(),
});

const time = z.int().nonnegative();
const actor = text.max(limits.keyBytes);

const entryRecord = z.strictObject({
  type: z.literal("entry"),
  key: text.min(1).max(2 * limits.urlLength),
  scope: text.max(2 * limits.keyBytes),
  /** As its row has it: Base64, or compressed. */
  result: z.union([z.base64(), z.string().regex(/^zstd1:\d{1,9}:[A-Za-z0-9+/]+={0,2}$/)]),
  writerKind: z.enum(["runner", "client"]),
  writer: actor,
  at: time,
});

const moveRecord = z.strictObject({
  type: z.literal("move"),
  name,
  ref: reference.nullable(),
  size: z.int().nonnegative(),
  fileName: fileName.nullable(),
  actor,
  at: time,
});

const tagRecord = moveRecord.extend({
  type: z.literal("tag"),
  ref: reference,
  immutable: z.boolean(),
  metadata,
});

const backupRecord = z.discriminatedUnion("type", [entryRecord, moveRecord, tagRecord]);
/** One line of a backup: a cache entry, a line of a tag's history, or a tag. */
export type BackupRecord = z.input<typeof backupRecord>;
export type ParsedRecord = z.output<typeof backupRecord>;

export const restoreRequest = z.strictObject({ records: listOf(backupRecord, limits.restoredRecords) });

export interface RestoreCounts {
  entries: number;
  tags: number;
  /** Tags and entries that are there already, the same or newer. */
  unchanged: number;
  /** Entries whose blobs are gone, which were misses already. */
  incomplete: number;
  /** Tags that could not be set, each with the cause. */
  refused: string[];
}
