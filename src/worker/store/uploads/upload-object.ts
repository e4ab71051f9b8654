import { DurableObject } from "cloudflare:workers";
import { batchesOf } from "../../../model/batches.ts";
import type { ByteStream } from "../../../model/bytes.ts";
import { type Digest, type Hash, totalSize } from "../../../model/content/digest.ts";
import type { ByteRange } from "../../../model/content/ranges.ts";
import { EdgecasError, failureOf, isTransient, messageOf } from "../../../model/errors.ts";
import { limits } from "../../../model/limits.ts";
import { MINUTE, SECOND } from "../../../model/units.ts";
import type { Env } from "../../env.ts";
import { storageFault } from "../../platform/faults.ts";
import { log } from "../../platform/log.ts";
import { checkNotNewer } from "../../platform/migrations.ts";
import { settingsOf } from "../../platform/settings.ts";
import { addChunkList, spliceStep, splitStep } from "../blobs/chunking.ts";
import { extentsAfter, startOf } from "../blobs/scans.ts";
import { type Progress, stepBytes, verifyStep } from "../blobs/verification.ts";
import { wholeObject } from "../blobs/write.ts";
import { openStore, type Store } from "../store.ts";
import { type Appended, type AppendedPart, AppendedParts } from "./appended-parts.ts";
import {
  checkOpen,
  type Part,
  partCount,
  partLength,
  UPLOAD_FORMAT,
  type UploadPlan,
  type UploadRecord,
} from "./upload-record.ts";

/** A stored value takes at most 2 MB. */
const CHUNKS_PER_VALUE = 8192;

/**
 * One piece of work that makes a blob and may outlive a request: an upload, a long splice or a split.
 *
 * Work goes on in steps, and progress is saved after each. `complete` runs the next step, and so
 * does the alarm, so the work ends whether the client waits, leaves or comes back. Every method is
 * safe to repeat. A registry client's upload has no steps: appended-parts.ts keeps its state.
 */
export class Upload extends DurableObject<Env> {
  readonly #kv = this.ctx.storage.kv;
  readonly #appended = new AppendedParts(
    this.ctx.storage,
    (namespace) => openStore(this.env, namespace).objects,
  );
  #step: Promise<UploadRecord> | undefined;

  /** Begins the work, unless the same work is under way. `chunks` are those of a splice. */
  async start(
    namespace: string,
    digest: Digest,
    plan: UploadPlan,
    chunks: Digest[] = [],
  ): Promise<UploadRecord> {
    const existing = this.#kv.get<UploadRecord>("record");
    if (existing?.state === "open" || existing?.state === "verifying") return existing;
    this.#dropChunks();
    this.#appendChunks(0, chunks);
    const expiresAt = Date.now() + limits.uploadSeconds * SECOND;
    const record = this.#save({
      format: UPLOAD_FORMAT,
      namespace,
      digest,
      plan,
      state: "open",
      progress: { offset: 0 },
      expiresAt,
    });
    await this.ctx.storage.setAlarm(expiresAt);
    return record;
  }

  status(): { record: UploadRecord; parts: Part[] } {
    return { record: this.#load(), parts: this.#parts() };
  }

  /** Called before a part is sent: R2 may lose the earlier copy if the new one is cut off. */
  expectPart(number: number, length: number | undefined): UploadRecord {
    const record = this.#load();
    checkOpen(record);
    const expected = partLength(record, number);
    if (length !== undefined && length !== expected) {
      throw new EdgecasError("size_mismatch", `part ${number} must have ${expected} bytes, not ${length}`);
    }
    this.#kv.delete(partKey(number));
    return record;
  }

  recordParts(parts: Part[]): void {
    const record = this.#load();
    checkOpen(record);
    for (const { number } of parts) partLength(record, number);
    for (const part of parts) this.#kv.put(partKey(part.number), part);
  }

  /** Runs the next step, or joins the one that is running. Throws if the upload has failed. */
  async complete(parts: Part[] = []): Promise<UploadRecord> {
    if (this.#load().state === "open") this.recordParts(parts);
    const record = await this.#advance();
    if (record.failure) throw new EdgecasError(record.failure.code, record.failure.message);
    if (record.state === "aborted") checkOpen(record);
    return record;
  }

  async abort(): Promise<UploadRecord> {
    // A step that is running may be about to make the blob visible; its bytes must then stay.
    while (this.#step) await this.#step.catch(() => undefined);
    const record = this.#load();
    if (record.state === "complete") checkOpen(record);
    const aborted = this.#save({ ...record, state: record.state === "failed" ? "failed" : "aborted" });
    await this.#discard(aborted);
    return aborted;
  }

  beginAppending(namespace: string): Promise<void> {
    return this.#appended.begin(namespace);
  }

  appended(): Appended {
    return this.#appended.load();
  }

  append(offset: number, part: AppendedPart): void {
    this.#appended.append(offset, part);
  }

  seal(hash: Hash): Promise<AppendedPart[]> {
    return this.#appended.seal(hash);
  }

  discardAppended(): Promise<void> {
    return this.#appended.discard();
  }

  override async alarm(): Promise<void> {
    const record = this.#kv.get<UploadRecord>("record");
    if (!record) return this.#appended.discard();
    if (Date.now() >= record.expiresAt) {
      while (this.#step) await this.#step.catch(() => undefined);
      await this.#discard(this.#kv.get<UploadRecord>("record") ?? record);
      await this.ctx.storage.deleteAll();
    } else if (record.state === "verifying") {
      await this.#advance().catch((error: unknown) => log("error", "a verification step failed", { error }));
    } else {
      await this.ctx.storage.setAlarm(record.expiresAt);
    }
  }

  #advance(): Promise<UploadRecord> {
    return (this.#step ??= this.#runStep().finally(() => (this.#step = undefined)));
  }

  async #runStep(): Promise<UploadRecord> {
    let record = this.#load();
    if (record.state !== "open" && record.state !== "verifying") return record;
    const store = openStore(this.env, record.namespace);
    if (record.state === "open") {
      await this.#seal(store, record);
      record = this.#save({ ...record, state: "verifying" });
    }
    // Takes the work up again if this step is lost to a restart or a fault.
    await this.ctx.storage.setAlarm(Date.now() + MINUTE);
    try {
      const progress = await this.#work(store, record);
      record = this.#save({
        ...record,
        progress,
        state: progress.offset < record.digest.size ? "verifying" : "complete",
      });
    } catch (error) {
      if (isTransient(error)) throw error;
      record = this.#save({ ...record, state: "failed", failure: failureOf(error) });
      await this.#discard(record);
    }
    if (record.state !== "verifying") this.#dropChunks();
    await this.ctx.storage.setAlarm(record.state === "verifying" ? Date.now() : record.expiresAt);
    return record;
  }

  /** Makes sure that the uploaded object exists, after which no URL can change it. */
  async #seal(store: Store, { plan, digest }: UploadRecord): Promise<void> {
    if (plan.kind !== "single" && plan.kind !== "multipart") return;
    if ((await store.objects.sizeOf(plan.object)) !== undefined) return;
    if (plan.kind === "single") {
      throw new EdgecasError(
        "upload_incomplete",
        "no bytes have arrived; PUT them to the upload's URL first",
      );
    }
    const parts = this.#parts();
    const held = new Set(parts.map(({ number }) => number));
    const absent = Array.from({ length: partCount(digest.size, plan.partSize) }, (_, i) => i + 1).filter(
      (n) => !held.has(n),
    );
    if (absent.length > 0) {
      const listed = `${absent.slice(0, 20).join(", ")}${absent.length > 20 ? ", …" : ""}`;
      throw new EdgecasError(
        "upload_incomplete",
        `these parts have not arrived, or their ETags were not reported: ${listed}`,
      );
    }
    try {
      await store.objects
        .multipart(plan.object, plan.multipartId)
        .complete(parts.map(({ number, etag }) => ({ partNumber: number, etag })));
    } catch (cause) {
      // R2's codes for a part that is too small, unknown or of uneven size.
      if (!/\((10011|10025|10048)\)/.test(messageOf(cause)))
        throw storageFault("joining the parts in R2", cause);
      throw new EdgecasError(
        "upload_incomplete",
        `R2 refuses the parts (${messageOf(cause)}); check their ETags`,
      );
    }
  }

  async #work(store: Store, { plan, digest, progress }: UploadRecord): Promise<Progress> {
    const step = stepBytes(settingsOf(this.env));
    if (plan.kind === "splice") return spliceStep(store, digest, this.#chunks(), progress, step);
    if (plan.kind === "split") {
      const chunks = await splitStep(store, digest, plan.object, progress.offset, step);
      this.#appendChunks(progress.offset, chunks);
      const offset = progress.offset + totalSize(chunks);
      if (offset === digest.size) await addChunkList(store, digest, this.#chunks());
      return { offset };
    }
    const size = await store.objects.sizeOf(plan.object);
    if (size !== undefined && size !== digest.size) {
      throw new EdgecasError(
        "size_mismatch",
        `the upload has ${size} bytes, not the ${digest.size} that were announced`,
      );
    }
    const read = (range: ByteRange): ByteStream => store.objects.read(plan.object, range);
    const next = await verifyStep({ what: "the upload", digest, read }, progress, step);
    if (next.offset === digest.size) await store.index.add([wholeObject(digest, plan.object)]);
    return next;
  }

  /** Frees what an upload wrote, unless the index has come to point to it. */
  async #discard({ namespace, plan, state }: UploadRecord): Promise<void> {
    if (state === "complete" || (plan.kind !== "single" && plan.kind !== "multipart")) return;
    const store = openStore(this.env, namespace);
    const { objects } = store;
    // A step can add the row and be lost before it saves the state, and a rebuild of the index adds rows too.
    if ((await extentsAfter(store, startOf(plan.object), plan.object, 1)).length > 0) return;
    // Fails where the parts were joined already. R2 drops abandoned parts by itself in any case.
    if (plan.kind === "multipart")
      await objects
        .multipart(plan.object, plan.multipartId)
        .abort()
        .catch(() => undefined);
    await objects.delete(plan.object);
  }

  #load(): UploadRecord {
    const record = this.#kv.get<UploadRecord>("record");
    if (!record || Date.now() >= record.expiresAt) {
      throw new EdgecasError("not_found", "there is no such upload, or it has expired; start a new one");
    }
    checkNotNewer("this upload", record.format, UPLOAD_FORMAT);
    return record;
  }

  #save(record: UploadRecord): UploadRecord {
    this.#kv.put("record", record);
    return record;
  }

  #parts(): Part[] {
    return Array.from(this.#kv.list<Part>({ prefix: "part/" }), ([, part]) => part);
  }

  #chunks(): Digest[] {
    return Array.from(this.#kv.list<Digest[]>({ prefix: "chunks/" }), ([, chunks]) => chunks).flat();
  }

  /** Keyed by offset, so that a repeated step overwrites what it wrote. */
  #appendChunks(offset: number, chunks: Digest[]): void {
    for (const batch of batchesOf(chunks, { count: CHUNKS_PER_VALUE })) {
      this.#kv.put(`chunks/${String(offset).padStart(12, "0")}`, batch);
      offset += totalSize(batch);
    }
  }

  #dropChunks(): void {
    for (const [key] of [...this.#kv.list({ prefix: "chunks/" })]) this.#kv.delete(key);
  }
}

function partKey(number: number): string {
  return `part/${String(number).padStart(5, "0")}`;
}
