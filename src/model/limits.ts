import { EdgecasError } from "./errors.ts";
import { formatLimit, GiB, KiB, MiB } from "./units.ts";

/** Every bound on input. docs/limits.md lists them for users. */
export const limits = {
  /** What Cloudflare lets through to a Worker. */
  requestBytes: 100_000_000,
  jsonBytes: 10 * MiB,
  jsonDepth: 32,
  /** An ignore file or a key. */
  textFileBytes: 1 * MiB,
  blobBytes: 64 * GiB,
  /** A blob up to this size may lie in a pack or be a chunk, and may be held in memory. */
  packedBlobBytes: 4 * MiB,
  packEntries: 16_384,
  missingDigests: 50_000,
  /** Each blob may cost one R2 read, and a request has 10,000. */
  batchReadDigests: 4096,
  chunksPerBlob: 131_072,
  reportedMissing: 100,

  /** What R2 takes in one PUT. */
  presignedPutBytes: 5 * GiB - 5 * MiB,
  minPartBytes: 5 * MiB,
  parts: 10_000,
  uploadSeconds: 24 * 3600,
  signedUrlSeconds: 24 * 3600,

  nameBytes: 255,
  symlinkTargetBytes: 4095,
  directoryBytes: 16 * MiB,
  treeDepth: 256,
  /** Counted with every repeat of a shared subtree, as are the bytes below. */
  treeEntries: 1_000_000,
  treeBytes: 1024 * GiB,
  treeDistinctDirectories: 200_000,
  /** The listings that one request for whole trees gives, and the folders that it may name as held. */
  treeReadBytes: 8 * MiB,
  heldFolders: 4096,
  /** An output folder in one message. A million entries with the longest names take 330 MiB. */
  treeMessageBytes: 512 * MiB,

  /** In Base64, either fits into a request's JSON. */
  resultBytes: 6 * MiB,
  commandBytes: 6 * MiB,
  /** A larger result or command is compressed. In Base64, both sizes fit into a row of 2 MB. */
  plainRowBytes: 1 * MiB,
  compressedRowBytes: 1400 * KiB,
  batchResults: 200,
  /** A larger result is left out of a batch, to be asked for alone. */
  batchResultBytes: 16 * KiB,
  /** A usage list. A longer build leaves several, and an output beyond these is not fetched ahead. */
  listedKeys: 10_000,
  listedKeyLength: 200,
  listedOutputs: 256,
  listedTools: 32,
  listSearchKeys: 64,
  /** Past these, the oldest go. The main scope's writers are one class, other scopes' writers one, and readers one. */
  listsPerClass: 200,
  listsPerAuthor: 20,
  /** For all readers of a namespace, in a day. */
  readersListBytes: 16 * MiB,
  /** The small blobs that a submission, a lease, a report or a batch of results may bring along. */
  enclosedBlobBytes: 64 * KiB,
  enclosedBlobs: 100,
  enclosedBytes: 1 * MiB,
  /** Linux takes 2 MiB of arguments and variables, and each costs at least 9 bytes. */
  arguments: 250_000,
  /** What Linux takes for one argument or variable. */
  argumentBytes: 128 * KiB - 1,
  variables: 250_000,
  actionInputs: 10_000,
  actionOutputs: 5000,
  /** A build tool names each file. About 35,000 digests fill `compressedRowBytes`. */
  toolOutputs: 30_000,
  labels: 32,
  /** Of an action, and of a runner. */
  devices: 32,
  /** Either side of zero. */
  priority: 100,
  timeoutSeconds: 12 * 3600,
  /** The `Action` message of a build tool, which shares a row with its command. */
  actionBytes: 64 * KiB,
  /** Actions that are queued or running, and what they take. A scope may have its allowance in a full queue. */
  queuedAllowance: 1000,
  queuedPerNamespace: 10_000,
  queuedPerPool: 50_000,
  queuedBytesAllowance: 32 * MiB,
  queuedBytesPerNamespace: 512 * MiB,
  queuedBytesPerPool: 1.5 * GiB,
  /** The different requirements among one scope's actions in a pool. */
  queuedRequirements: 256,
  /** A pool's ended executions. With its queue and its live logs they stay under a Durable Object's 10 GB. */
  historyBytes: 4 * GiB,
  searchedExecutions: 2000,
  /** This and the next are for each namespace in a pool. Submitters and runners each have this many calls. */
  waitingCalls: 10_000,
  runners: 1000,
  slots: 1024,
  queueSeconds: 6 * 3600,
  attempts: 3,
  liveLogBytes: 4 * MiB,
  liveLogBytesPerNamespace: 256 * MiB,
  liveLogBytesPerPool: 768 * MiB,
  logBatchBytes: 256 * KiB,
  waitSeconds: 60,
  graphJobs: 10_000,
  /** This and the next are for each namespace. A pool counts for a week after its last action. */
  runningGraphs: 500,
  pools: 50,
  /** Of each kind, like new tokens, in a day on which D1 has no room for the namespace's tags. Each KB of one counts too. */
  rationedChanges: 100,
  /** The actions of one report, and its targets. */
  buildReportItems: 5000,
  /** Each of its lists, as JSON. It fits into a row. */
  buildReportBytes: 1536 * KiB,
  buildTextLength: 300,
  buildMessageLength: 8000,
  commandLineLength: 1000,
  provenanceHeaderLength: 7000,
  buildFigures: 32,
  /** A proxy records no more than these of one build, and says where it has stopped. */
  buildLogLength: 16 * MiB,
  buildTargets: 200_000,
  buildFailures: 100,
  failedCases: 20,
  targetOutputs: 20,
  timedSteps: 200,
  /** What a proxy reads of a test.xml, and of a profile once it is unpacked. */
  testXmlBytes: 32 * MiB,
  profileBytes: 1 * GiB,
  /** A million actions, each reported twice, take about this. */
  buildBytes: 512 * MiB,
  /** This and the next are for each namespace. Past this one, the oldest builds go. */
  buildIndexBytes: 4 * GiB,
  /** Reports that are not yet in blobs. */
  pendingBuildBytes: 1 * GiB,
  rootEntries: 256,
  archiveBytes: 64 * GiB,
  imageLayers: 256,

  /** With "/_referrers" after it, that is still a package's name. */
  repositoryLength: 200,
  manifestBytes: 4 * MiB,
  /** All that one pushed manifest or index reaches: its manifests, configurations and layers. */
  imageParts: 10_000,
  imageManifestsBytes: 32 * MiB,
  indexDepth: 8,
  /** Each is read from R2 once more when the upload is closed. */
  appendedParts: 4096,
  /** Of one request. Each costs a few calls to D1. */
  pushedTags: 32,
  deletedTags: 200,
  /** The uploads that wait in a proxy for their next part, and for how long. Each may hold 16 MiB of memory. */
  proxyUploads: 64,
  proxyUploadSeconds: 600,

  keyBytes: 1024,
  fallbacks: 20,
  /** The times and modes of what is saved under a key. */
  savedAttributesBytes: 64 * MiB,
  /** NixOS's largest paths have some thousand references. */
  narinfoBytes: 512 * KiB,
  /** The paths that one hit renews, and how deep it follows their references. */
  nixClosure: 10_000,
  nixClosureDepth: 200,
  /** A Nix log or listing that arrives with a Content-Encoding, once decoded. */
  decodedBytes: 16 * MiB,
  lfsObjects: 1000,
  pageRows: 1000,
  retentionSeconds: 100 * 365 * 24 * 3600,
  /** Each costs a few calls to D1, and a request has 1,000. */
  restoredRecords: 50,

  /** Of a package, and of a tag. */
  packageNameLength: 214,
  metadataBytes: 8 * KiB,
  /** The dependencies of one package, as JSON, and those of all in a namespace. */
  requirementsBytes: 256 * KiB,
  packageIndexBytes: 4 * GiB,
  /** Of a graph of dependencies. Each level costs up to four of a request's 1,000 calls to D1. */
  graphPackages: 10_000,
  graphDepth: 200,
  /** The versions that are held of the packages on one level. */
  graphVersions: 50_000,
  nodeBytes: 4 * MiB,
  /** What one node may reach: for a walk or a copy, and as a cache entry. */
  reachedObjects: 1_000_000,
  cachedObjects: 5000,
  assetUris: 100,
  urlLength: 4096,
  remotes: 100,
  remotePatterns: 50,
  /** What R2 takes in parts of the smallest size. */
  pulledBytes: 48 * GiB,

  tokenLength: 16 * KiB,
  shortestAdminToken: 16,
  tokenSeconds: 10 * 365 * 24 * 3600,
  /** This and the next are for each namespace. */
  tokens: 1000,
  trustRules: 100,
  ruleClaims: 20,
  /** Of a token's label, a scope, and each text of a rule. */
  labelLength: 300,

  grpcMessageBytes: 16 * MiB,
  /** Leaves room for the digests in the 4 MiB that gRPC clients take in one message. */
  grpcBatchBytes: 3 * MiB,
  resourceNameLength: 4096,
} as const;

/** Refuses `amount` past `limit`: "`what` is over the limit of `limit`; `remedy`". A `what` that is a size counts bytes. */
export function checkLimit(amount: number, limit: number, what: string, remedy?: string): void {
  if (amount <= limit) return;
  const isSize = /^(the|its) (\w+ )?size\b|^the number of bytes/.test(what);
  const cause = `${what} is over the limit of ${isSize ? formatLimit(limit) : limit.toLocaleString("en-US")}`;
  throw new EdgecasError("limit_exceeded", remedy === undefined ? cause : `${cause}; ${remedy}`);
}
