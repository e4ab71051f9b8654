/** Making sure that all which an action reads is there, and gathering what its runner is likely to lack. */
import type { RootFs } from "../../model/action.ts";
import type { Blob } from "../../model/digest.ts";
import { encodeEnclosures, Enclosures } from "../../model/enclosures.ts";
import { KiB } from "../../model/units.ts";
import { CompletenessCheck } from "../store/completeness.ts";
import type { Composition } from "../store/compose.ts";
import type { Store } from "../store/store.ts";
import { putBlobs } from "../store/write.ts";

/** The runner may hold these already, so a lease brings no more than travels as quickly as nothing. */
const LEASE_BYTES = 128 * KiB;

/**
 * Stores what of the input exists only in memory so far. `sent` came with the request. Gives the blobs for
 * the lease: the listings that were not known to be complete, which are the new ones, and their small files.
 */
export async function checkInput(
  store: Store,
  { root, directories }: Composition,
  sent: Blob[] = [],
): Promise<string[]> {
  const enclosures = new Enclosures(LEASE_BYTES);
  const check = new CompletenessCheck(store, "the action's input", {
    unstored: directories,
    sent,
    enclosures,
  });
  await check.addTree(root);
  await check.addFiles(sent.map(({ digest }) => digest));
  await check.finish(() => putBlobs(store, directories));
  return encodeEnclosures(enclosures.blobs);
}

export async function checkRootFs(store: Store, rootfs: RootFs | undefined): Promise<void> {
  if (!rootfs) return;
  const check = new CompletenessCheck(store, "the root file system");
  await (rootfs.type === "tree" ? check.addTree(rootfs.digest) : check.addFiles([rootfs.digest]));
  await check.finish();
}
