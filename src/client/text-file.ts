/** Reads the files that people write by hand. */
import { readFileSync, statSync } from "node:fs";
import { inContext, quote } from "../model/errors.ts";
import { decodeText } from "../model/json.ts";
import { checkLimit, limits } from "../model/limits.ts";

/** `fallback` is the encoding of a file that is neither UTF-8 nor UTF-16. */
export function readText(path: string, fallback?: string): string {
  try {
    checkLimit(statSync(path).size, limits.textFileBytes, "its size");
    return decodeText(readFileSync(path), fallback);
  } catch (error) {
    throw inContext(quote(path), error);
  }
}
