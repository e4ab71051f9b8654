/** Turning what a job reads into stored content. */
import { type RootFs, rootFsOf } from "../../../model/actions/action.ts";
import { type Job, type Source, sourcesOf } from "../../../model/actions/graph.ts";
import { formatReference, type Reference } from "../../../model/artifacts/reference.ts";
import { inParallel } from "../../../model/batches.ts";
import { parseHash } from "../../../model/content/digest.ts";
import { EdgecasError, inContext, isEdgecasError, isTransient, quote } from "../../../model/errors.ts";
import { imageOfManifest } from "../../../model/images/oci.ts";
import type { Node } from "../../../model/trees/directory.ts";
import { nodeOfView } from "../../../model/trees/entry-view.ts";
import { chooseImage, platformOf, resolveRoot } from "../../images/root.ts";
import { asInput, type Pin, pinner, resolveInputs } from "../../names/links.ts";
import type { Store } from "../../store/store.ts";
import { CompletenessCheck } from "../../store/trees/completeness.ts";
import { compose } from "../../store/trees/compose.ts";
import type { UpstreamStore } from "../../upstream/pull.ts";
import { checkImage } from "../actions/image-check.ts";
import type { ActionRequest } from "../actions/submit.ts";
import type { GraphJobs } from "./graph-jobs.ts";

const IMAGES_AT_ONCE = 6;

/** What a job reads from the store, with the words that an error uses for that. */
interface Reader {
  owner: string;
  reference: Reference;
}

/**
 * The jobs with each tag as it is now, so that one which moves meanwhile cannot set them apart. Refuses a graph that
 * reads anything which the store lacks, naming a job that does.
 */
export async function fixInputs(store: UpstreamStore, jobs: readonly Job[]): Promise<Job[]> {
  const pin = pinner(store);
  const images = await fixImages(store, jobs, pin);
  const withFiles = jobs.map((job) => (images.has(job) ? { ...job, container: undefined } : job));
  const fixed = await fixNames(withFiles, pin);
  await checkTogether(store, readersOf(fixed));
  return fixed.map((job, index) => ({ ...job, container: images.get(jobs[index] as Job) ?? job.container }));
}

/** The containers that are images of the registry. Each is checked once, and pulled if it is a remote's. */
async function fixImages(store: UpstreamStore, jobs: readonly Job[], pin: Pin): Promise<Map<Job, Reference>> {
  const uses = jobs.flatMap((job) =>
    job.container && job.container.type !== "job"
      ? { job, reference: job.container, platform: platformOf(job.requirements.arch) }
      : [],
  );
  const groups = Map.groupBy(uses, ({ reference, platform }) => `${platform} ${formatReference(reference)}`);
  const images = new Map<Job, Reference>();
  await inParallel(groups.values(), IMAGES_AT_ONCE, async (group) => {
    const { job, reference, platform } = group[0] as (typeof uses)[number];
    const owner = `job ${quote(job.id)}: container`;
    try {
      const image = await asInput(owner, chooseImage(store, reference, pin, platform));
      if (!image) return;
      await checkImage(store, imageOfManifest(image.manifest));
      for (const use of group) images.set(use.job, image.fixed);
    } catch (error) {
      throw blamed(owner, error);
    }
  });
  return images;
}

async function fixNames(jobs: readonly Job[], pin: Pin): Promise<Job[]> {
  const names = readersOf(jobs).filter(({ reference }) => reference.type === "name");
  // Asked for together, they are read together. The loop below then names the job that a failure belongs to.
  await Promise.allSettled(names.map(({ reference }) => pin(reference)));
  const pinned = new Map<string, Source>();
  for (const { owner, reference } of names)
    pinned.set(formatReference(reference), await asInput(owner, pin(reference)));
  const fixed = (source: Source): Source =>
    source.type === "name" ? (pinned.get(formatReference(source)) ?? source) : source;
  return jobs.map((job) => ({
    ...job,
    container: job.container && fixed(job.container),
    inputs: Object.fromEntries(Object.entries(job.inputs).map(([name, source]) => [name, fixed(source)])),
  }));
}

/** The first of each reference. */
function readersOf(jobs: readonly Job[]): Reader[] {
  const readers = new Map<string, Reader>();
  for (const job of jobs) {
    for (const [role, source] of sourcesOf(job)) {
      if (source.type === "job" || readers.has(formatReference(source))) continue;
      readers.set(formatReference(source), { owner: `job ${quote(job.id)}: ${role}`, reference: source });
    }
  }
  return [...readers.values()];
}

/** One check serves for all that is sound. On a refusal, halving finds the reader to blame. */
async function checkTogether(store: Store, readers: Reader[]): Promise<void> {
  const [first] = readers;
  if (!first) return;
  try {
    const check = new CompletenessCheck(store, first.owner);
    for (const node of await resolveInputs(
      store,
      readers.map(({ reference }) => reference),
      first.owner,
    )) {
      if (node.type === "directory") await check.addTree(node.digest);
      if (node.type === "file") await check.addFiles([node.digest]);
    }
    await check.finish();
  } catch (error) {
    if (isTransient(error)) throw error;
    if (readers.length > 1) {
      const half = readers.length >> 1;
      await checkTogether(store, readers.slice(0, half));
      await checkTogether(store, readers.slice(half));
    }
    throw blamed(first.owner, error);
  }
}

function blamed(owner: string, error: unknown): unknown {
  return isEdgecasError(error) && error.message.startsWith(owner) ? error : inContext(owner, error);
}

/** The action of a job whose dependencies have all succeeded. */
export async function requestOf(store: UpstreamStore, job: Job, jobs: GraphJobs): Promise<ActionRequest> {
  const known = (source: Source): Node | Reference => {
    if (source.type !== "job") return source;
    const output = jobs.output(source.job, source.output);
    if (!output)
      throw new EdgecasError("output_missing", `${quote(source.job)} gave no ${quote(source.output)}`);
    if (source.path.length === 0) return nodeOfView(output);
    return { type: "tree", hash: parseHash(output.ref.slice("tree:".length)), path: source.path };
  };
  const isReference = (item: Node | Reference): item is Reference =>
    !["file", "directory", "symlink"].includes(item.type);
  const rootOf = async (item: Node | Reference): Promise<RootFs> =>
    isReference(item) ? resolveRoot(store, item, pinner(store), job.requirements.arch) : rootFsOf(item);

  const [items, container] = [Object.values(job.inputs).map(known), job.container && known(job.container)];
  const [resolved, rootfs] = await Promise.all([
    resolveInputs(store, items.filter(isReference), "an input"),
    container && rootOf(container),
  ]);
  const nodes = items.map((item) => (isReference(item) ? (resolved.shift() as Node) : item));
  const input = compose(Object.keys(job.inputs).map((name, index) => [name, nodes[index] as Node]));
  return { ...job, rootfs, input, outputs: Object.values(job.outputs) };
}
