import type * as z from "zod";
import { PROVENANCE_HEADER } from "../../model/builds/provenance.ts";
import { type ByteStream, chain, collect } from "../../model/bytes.ts";
import { EdgecasError, type ErrorCode, isEdgecasError, messageOf, quote } from "../../model/errors.ts";
import { checkLimit, limits } from "../../model/limits.ts";
import { parseLabel } from "../../model/names.ts";
import { validate } from "../../model/schemas/fields.ts";
import { provenance } from "../../model/schemas/provenance.ts";
import { parseJson } from "../../model/text/json.ts";
import { STORED_HEADER } from "../../model/tools/routes.ts";
import { isAtHome } from "../access/authorize.ts";
import { ANONYMOUS, type Principal } from "../access/principal.ts";
import type { BuildStore } from "../builds/builds.ts";
import type { Env } from "../env.ts";
import { type ExecutionStore, openExecution } from "../execution/scheduler/pools.ts";
import { piecesOf } from "../platform/streams.ts";
import type { UploadStore } from "../store/uploads/uploads.ts";
import { openUpstream, type UpstreamStore } from "../upstream/pull.ts";

const SEND_LESS =
  'use "edgecas put" or "edgecas proxy", which cut large files into chunks, or POST /v1/{ns}/uploads';

/** A request that has been routed and authenticated. */
export class ApiRequest {
  readonly url: URL;
  readonly env: Env;
  readonly principal: Principal;
  readonly raw: Request;
  readonly #params: Record<string, string | undefined>;
  #store: ApiRequest["store"] | undefined;

  constructor(raw: Request, params: Record<string, string | undefined>, env: Env, principal: Principal) {
    this.raw = raw;
    this.#params = params;
    this.url = new URL(raw.url);
    this.env = env;
    this.principal = principal;
  }

  get isHead(): boolean {
    return this.raw.method === "HEAD";
  }

  /** A route may need any of the stores. What it calls names the one that it uses. */
  get store(): BuildStore & ExecutionStore & UploadStore & UpstreamStore {
    const { env, principal } = this;
    const namespace = parseLabel("namespace", this.param("ns"));
    const { scope, fallback } = isAtHome(principal, namespace) ? principal : ANONYMOUS;
    return (this.#store ??= {
      ...openUpstream(env, namespace),
      ...openExecution(env, namespace, scope),
      fallback,
      uploads: env.UPLOADS,
      builds: env.BUILDS,
    });
  }

  get contentLength(): number | undefined {
    const header = this.header("Content-Length");
    return header === undefined ? undefined : Number(header);
  }

  /** The store for a submission, which knows what the caller says that it is. */
  get submitting(): ApiRequest["store"] {
    const header = this.header(PROVENANCE_HEADER);
    if (header === undefined) return this.store;
    checkLimit(header.length, limits.provenanceHeaderLength, `the length of the header ${PROVENANCE_HEADER}`);
    try {
      return { ...this.store, provenance: validate(provenance, JSON.parse(decodeURIComponent(header))) };
    } catch (error) {
      throw new EdgecasError(
        "invalid_request",
        `the header ${PROVENANCE_HEADER} must be percent-encoded JSON: ${messageOf(error)}`,
      );
    }
  }

  header(name: string): string | undefined {
    return this.raw.headers.get(name) ?? undefined;
  }

  param(name: string): string {
    const encoded = this.#params[name] ?? "";
    try {
      return decodeURIComponent(encoded);
    } catch {
      throw new EdgecasError("invalid_request", `${quote(encoded)} in the URL is not percent-encoded UTF-8`);
    }
  }

  query<Schema extends z.ZodType>(schema: Schema): z.output<Schema> {
    return validate(schema, Object.fromEntries(this.url.searchParams));
  }

  /** The body, refused at once if it is announced as larger than `limit`, and otherwise when it gets there. */
  body(limit: number = limits.requestBytes, remedy?: string): ByteStream {
    if (this.header(STORED_HEADER) !== undefined)
      throw new EdgecasError("limit_exceeded", "the body is too large for this route");
    const encoding = this.header("Content-Encoding") ?? "identity";
    if (encoding.toLowerCase() !== "identity") {
      throw new EdgecasError(
        "unsupported_encoding",
        `Content-Encoding ${quote(encoding)} is not taken; send plain bytes, or zstd inside a pack`,
      );
    }
    return this.encodedBody(limit, remedy);
  }

  /** As `body`, whatever its Content-Encoding. */
  encodedBody(limit: number, remedy = limit === limits.requestBytes ? SEND_LESS : undefined): ByteStream {
    const check = (size: number): void => checkLimit(size, limit, "the size of the body", remedy);
    check(this.contentLength ?? 0);
    return this.raw.body && this.contentLength !== 0
      ? counted(this.raw.body, this.contentLength, check)
      : chain();
  }

  bytes(limit: number): Promise<Uint8Array> {
    return collect(this.body(limit));
  }

  /** The body as JSON, whatever its Content-Type. No body counts as `{}`. */
  async untypedJson(): Promise<unknown> {
    const bytes = await this.bytes(limits.jsonBytes);
    return bytes.length === 0 ? {} : parseJson(bytes);
  }

  async json<Schema extends z.ZodType>(schema: Schema, code?: ErrorCode): Promise<z.output<Schema>> {
    return validate(schema, await this.untypedJson(), code);
  }
}

async function* counted(
  body: ReadableStream,
  announced: number | undefined,
  check: (size: number) => void,
): ByteStream {
  let size = 0;
  const cutOff = (cause: string): EdgecasError =>
    new EdgecasError(
      "size_mismatch",
      `the body was cut off (${cause}); nothing was stored, so send it again`,
    );
  try {
    for await (const piece of piecesOf(body, announced)) {
      check((size += piece.length));
      yield piece;
    }
  } catch (error) {
    throw isEdgecasError(error) ? error : cutOff(messageOf(error));
  }
  if (announced !== undefined && size !== announced) throw cutOff(`${size} of ${announced} bytes arrived`);
}
