/**
 * An action as a build tool writes it for the Remote Execution API. Unlike ours, it runs in a
 * writable copy of its input and names outputs inside that. docs/proxy.md lists the platform properties.
 */
import { durationMs } from "@bufbuild/protobuf/wkt";
import * as z from "zod";
import type { Reference } from "../artifacts/reference.ts";
import { groupBy } from "../batches.ts";
import { EdgecasError, inContext, quote } from "../errors.ts";
import { type PinnedImage, pinnedImage } from "../images/oci.ts";
import { checkLimit, limits } from "../limits.ts";
import { splitPath } from "../names.ts";
import {
  type Action,
  ActionSchema,
  type Command,
  CommandSchema,
  decodeMessage,
  fromDigestMessage,
  OutputDirectoryFormat,
} from "../reapi.ts";
import { actionFields } from "../schemas/action.ts";
import { reference, text, validate } from "../schemas/fields.ts";
import { SECOND } from "../units.ts";
import { type ActionSpec, checkCommand, LIMIT_NAMES } from "./action.ts";

export interface ToolOutput {
  /** As the tool wrote it, from the working directory. */
  path: string;
  /** The same, from the input's root. */
  names: string[];
  /** Old clients say which they expect. */
  type?: "file" | "directory";
}

export interface ToolAction extends Omit<ActionSpec, "rootfs" | "outputs" | "salt"> {
  rootfs: Reference | undefined;
  /** Takes the place of `rootfs` where that is absent. */
  image: PinnedImage | undefined;
  workingDirectory: string[];
  outputs: ToolOutput[];
  /** Whether each output folder is also wanted as one `Tree` message. */
  treeMessages: boolean;
  pool: string;
  /** Whether the default pool will do if that one has no runners: `Pool` is written for other services' pools. */
  poolIsOptional: boolean;
}

const ARCHITECTURES = new Map([
  ["x86-64", "amd64"],
  ["x86_64", "amd64"],
  ["amd64", "amd64"],
  ["arm-a64", "arm64"],
  ["aarch64", "arm64"],
  ["arm64", "arm64"],
]);

const fields = z.object({
  command: z.array(text).min(1, "the action has no command"),
  env: actionFields.env,
  limits: actionFields.limits,
  requirements: actionFields.requirements,
  pool: actionFields.pool,
  rootfs: reference
    .refine(
      ({ type }) => type !== "name",
      "a tag can move while the cache key stays; give the digest that it has now",
    )
    .optional(),
});

export function decodeToolAction(actionBytes: Uint8Array, commandBytes: Uint8Array): ToolAction {
  const action = decodeMessage(ActionSchema, actionBytes, "invalid_action");
  const command = decodeMessage(CommandSchema, commandBytes, "invalid_action");
  const { network, image, poolIsOptional, limits: bounds, ...platform } = platformOf(action, command);
  const timeout = action.timeout && durationMs(action.timeout) / SECOND;
  if (command.environmentVariables.some(({ name }) => name.includes("=")))
    throw invalid('a variable has "=" in its name');
  if (command.outputNodeProperties.length > 0)
    throw invalid("outputs cannot keep node properties, such as times");
  const { rootfs, ...spec } = validate(
    fields,
    {
      ...platform,
      command: command.arguments,
      env: command.environmentVariables.map(({ name, value }) => `${name}=${value}`),
      limits: { ...bounds, ...(timeout && { timeout }) },
    },
    "invalid_action",
  );
  checkCommand(spec);
  const workingDirectory = resolvePath([], command.workingDirectory);
  return {
    ...spec,
    rootfs,
    image: rootfs || image === undefined ? undefined : pinnedImage(image, spec.requirements.arch),
    poolIsOptional,
    input: fromDigestMessage(action.inputRootDigest, "the input", "invalid_action"),
    workingDirectory,
    outputs: outputsOf(command, workingDirectory),
    treeMessages: command.outputDirectoryFormat !== OutputDirectoryFormat.DIRECTORY_ONLY,
    network,
    cacheable: !action.doNotCache && !network,
  };
}

/** The properties in the shape of our own requests. One that means nothing here only changes the key. */
function platformOf(
  action: Action,
  command: Command,
): { network: boolean; image: string | undefined; poolIsOptional: boolean; limits: object } & Record<
  string,
  unknown
> {
  // Old clients put the platform in the command.
  const properties = (action.platform?.properties.length ? action : command).platform?.properties ?? [];
  const byName = groupBy(properties, ({ name }) => name.toLowerCase());
  const all = (name: string): string[] => {
    const found = byName.get(name.toLowerCase()) ?? [];
    byName.delete(name.toLowerCase());
    return found.map(({ value }) => value).filter((value) => value !== "");
  };
  const one = (name: string): string | undefined => all(name).at(-1);
  const amount = (name: string): number | string | undefined => {
    const value = one(name);
    return value !== undefined && /^[\d.]+$/.test(value) ? Number(value) : value;
  };

  const isa = all("ISA");
  const platform = {
    pool: one("pool"),
    poolIsOptional: properties.findLast(({ name }) => name.toLowerCase() === "pool")?.name === "Pool",
    rootfs: one("rootfs"),
    image: one("container-image"),
    network: one("network") === "on",
    limits: Object.fromEntries(LIMIT_NAMES.map((name) => [name, amount(`limit.${name}`)])),
    requirements: {
      os: one("require.os") ?? one("OSFamily"),
      arch: one("require.arch") ?? one("Arch") ?? isa.map((name) => ARCHITECTURES.get(name)).find(Boolean),
      cores: amount("require.cores"),
      memory: amount("require.memory"),
      // Only a runner's operator can say that it has an extension, such as x86-avx2.
      labels: [
        ...all("require.label").flatMap((list) => list.split(",")),
        ...isa.filter((name) => !ARCHITECTURES.has(name)),
      ],
      devices: all("require.device").flatMap((list) => list.split(",")),
    },
  };
  const refused = [...byName.keys()].find((name) => /^(limit\.|require\.|layout$|environment$)/.test(name));
  if (refused !== undefined) throw invalid(`the platform property ${quote(refused)} is misspelt or reserved`);
  return platform;
}

function outputsOf(command: Command, workingDirectory: string[]): ToolOutput[] {
  const declared: Omit<ToolOutput, "names">[] =
    command.outputPaths.length > 0
      ? command.outputPaths.map((path) => ({ path }))
      : [
          ...command.outputFiles.map((path) => ({ path, type: "file" as const })),
          ...command.outputDirectories.map((path) => ({ path, type: "directory" as const })),
        ];
  checkLimit(declared.length, limits.toolOutputs, "the number of outputs", "declare their folder instead");
  const distinct = new Map(declared.map((output) => [output.path, output]));
  return Array.from(distinct.values(), (output) => ({
    ...output,
    names: resolvePath(workingDirectory, output.path),
  }));
}

function resolvePath(base: string[], path: string): string[] {
  const names = [...base];
  for (const name of path.split("/")) {
    if (path.startsWith("/") || (name === ".." && names.length === 0))
      throw invalid(`the path ${quote(path)} leads out of the input`);
    if (name === "..") names.pop();
    else if (name !== "" && name !== ".") names.push(name);
  }
  try {
    return splitPath(names.join("/"));
  } catch (error) {
    throw inContext(`the path ${quote(path)}`, error);
  }
}

function invalid(message: string): EdgecasError {
  return new EdgecasError("invalid_action", message);
}
