/** Bytes that arrive piece by piece. Whoever receives a piece may keep it, but not change it. */
export type ByteStream = AsyncIterable<Uint8Array>;

export function concat(pieces: readonly Uint8Array[]): Uint8Array {
  const [first] = pieces;
  if (first && pieces.length === 1) return first;
  const whole = new Uint8Array(lengthOf(pieces));
  let offset = 0;
  for (const piece of pieces) {
    whole.set(piece, offset);
    offset += piece.length;
  }
  return whole;
}

export function lengthOf(pieces: readonly Uint8Array[]): number {
  return pieces.reduce((total, piece) => total + piece.length, 0);
}

export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) === 0;
}

/** Joins the pieces of each source in turn into one stream. */
export async function* chain(...sources: (ByteStream | Iterable<Uint8Array>)[]): ByteStream {
  for (const source of sources) yield* source;
}

/** Reads a stream whose size the caller has bounded. */
export async function collect(stream: ByteStream): Promise<Uint8Array> {
  const pieces: Uint8Array[] = [];
  for await (const piece of stream) pieces.push(piece);
  return concat(pieces);
}

/** Merges small pieces until they reach `size`, since each write costs about as much as copying that. */
export async function* coalesce(stream: ByteStream, size: number): ByteStream {
  let held: Uint8Array[] = [];
  let length = 0;
  for await (const piece of stream) {
    if (piece.length >= size && length > 0) {
      yield concat(held);
      [held, length] = [[], 0];
    }
    held.push(piece);
    length += piece.length;
    if (length >= size) {
      yield concat(held);
      [held, length] = [[], 0];
    }
  }
  if (length > 0) yield concat(held);
}

export function toBase64(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("base64");
}

export function toHex(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString("hex");
}

/** Never throws: what is not UTF-8 becomes U+FFFD. Latin-1 keeps every byte. */
export function toText(bytes: Uint8Array, encoding: "utf8" | "latin1" | "base64url" = "utf8"): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString(encoding);
}

export function fromText(text: string, encoding: "utf8" | "latin1" = "utf8"): Uint8Array {
  return Buffer.from(text, encoding);
}

export function fromHex(text: string): Uint8Array {
  return Buffer.from(text, "hex");
}

export function fromBase64(text: string): Uint8Array {
  // A browser has no Buffer.
  return "Buffer" in globalThis
    ? Buffer.from(text, "base64")
    : Uint8Array.from(atob(text), (byte) => byte.charCodeAt(0));
}

/** Reads counted runs of bytes from a stream, whatever the size of its pieces. */
export class ByteReader {
  readonly #source: AsyncIterator<Uint8Array>;
  #held: Uint8Array = new Uint8Array(0);

  constructor(stream: ByteStream) {
    this.#source = stream[Symbol.asyncIterator]();
  }

  /** The next `length` bytes, or fewer if the stream ends first. */
  async read(length: number): Promise<Uint8Array> {
    if (this.#held.length >= length) return this.#take(length);
    return concat(await this.readPieces(length));
  }

  /** As `read`, with no copy. */
  async readPieces(length: number): Promise<Uint8Array[]> {
    const pieces: Uint8Array[] = [];
    for (let left = length; left > 0 && (this.#held.length > 0 || !(await this.atEnd()));) {
      const piece = this.#take(Math.min(left, this.#held.length));
      left -= piece.length;
      pieces.push(piece);
    }
    return pieces;
  }

  /** The next `length` bytes as they arrive, or fewer if the stream ends first. */
  async *pieces(length = Infinity): ByteStream {
    for (let left = length; left > 0 && !(await this.atEnd());) {
      const piece = this.#take(Math.min(left, this.#held.length));
      left -= piece.length;
      yield piece;
    }
  }

  async atEnd(): Promise<boolean> {
    while (this.#held.length === 0) {
      const next = await this.#source.next();
      if (next.done) return true;
      this.#held = next.value;
    }
    return false;
  }

  /** Lets go of the stream, whether or not it has ended. */
  async close(): Promise<void> {
    await this.#source.return?.();
  }

  #take(length: number): Uint8Array {
    const taken = this.#held.subarray(0, length);
    this.#held = this.#held.subarray(length);
    return taken;
  }
}
