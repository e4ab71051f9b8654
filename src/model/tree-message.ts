/** The Remote Execution API's `Tree`: all directories of an output in one blob. It may be too large for memory. */
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import type { Blob, Digest } from "./digest.ts";

const ROOT_FIELD = 1;
const CHILD_FIELD = 2;

/** `directories` are distinct, each after all that it holds, as `encodeFolder` gives them. The message has parents first. */
export function* encodeTreeMessage(root: Digest, directories: readonly Blob[]): Iterable<Uint8Array> {
  for (const { digest, bytes } of directories.toReversed()) {
    const field = digest.hash === root.hash ? ROOT_FIELD : CHILD_FIELD;
    yield new BinaryWriter().tag(field, WireType.LengthDelimited).bytes(bytes).finish();
  }
}
