import { chain } from "../model/bytes.ts";
import { parseHash } from "../model/digest.ts";
import type { Execution, LogStream } from "../model/execution.ts";
import { followLogs } from "../model/follow.ts";
import type { ExecutionRequest } from "../model/schemas/action.ts";
import { type InputOptions, LocalInputs } from "./local-inputs.ts";
import type { Transfer } from "./transfer.ts";

export interface RunListeners {
  /** Each piece of the command's output, live. A cache hit gives its stored logs. */
  onLog?: ((stream: LogStream, bytes: Uint8Array) => void) | undefined;
  /** The execution, whenever there is news of it. */
  onState?: ((execution: Execution) => void) | undefined;
}

/** Submits an action whose inputs may be local paths, and follows it to its end. An abort cancels it. */
export async function runAction(
  transfer: Transfer,
  request: ExecutionRequest,
  { onLog, onState, ...options }: RunListeners & InputOptions,
): Promise<Execution> {
  const { api } = transfer;
  const local = new LocalInputs(transfer, options);
  const { input, rootfs, inputs } = request;
  const named: [string, string][] = [];
  for (const [name, value] of Object.entries(inputs ?? {})) named.push([name, await local.refer(value)]);
  const referred: ExecutionRequest = {
    ...request,
    ...(input !== undefined && { input: await local.refer(input) }),
    ...(rootfs !== undefined && { rootfs: await local.referToRoot(rootfs) }),
    ...(inputs && { inputs: Object.fromEntries(named) }),
  };

  let execution = await local.send(() => api.submit(referred));
  const { id } = execution;
  const updates = followLogs(execution, {
    events: (after) => api.events(id ?? "", after),
    readLog: ({ ref, size }, offset) => (onLog ? api.read({ hash: parseHash(ref), size }, offset) : chain()),
  });
  try {
    for await (const update of updates) {
      if (update.type === "log") {
        onLog?.(update.stream, update.bytes);
      } else {
        execution = update.execution;
        onState?.(execution);
      }
    }
  } catch (error) {
    if (api.signal?.aborted && id !== null) await api.cancelExecution(id).catch(() => undefined);
    throw error;
  }
  return execution;
}
