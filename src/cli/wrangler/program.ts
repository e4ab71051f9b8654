/** Runs the wrangler that the package depends on. */
import { type ChildProcess, spawn, type SpawnOptions, spawnSync } from "node:child_process";
import { once } from "node:events";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { text } from "node:stream/consumers";
import { EdgecasError } from "../../model/errors.ts";

export function startWrangler(project: string, args: string[], options: SpawnOptions): ChildProcess {
  const home = dirname(createRequire(import.meta.url).resolve("wrangler/package.json"));
  const config = ["--config", join(project, "wrangler.json")];
  return spawn(process.execPath, [join(home, "bin", "wrangler.js"), ...args, ...config], {
    cwd: project,
    ...options,
  });
}

/** wrangler's commands, for one project. One that fails has said why on standard error. */
export class Wrangler {
  readonly #project: string;
  readonly #env: NodeJS.ProcessEnv;
  readonly #signal: AbortSignal;

  constructor(project: string, env: NodeJS.ProcessEnv, signal: AbortSignal) {
    this.#project = project;
    this.#env = { ...process.env, ...env };
    this.#signal = signal;
  }

  /** With no `input` it has the terminal, and may ask questions. */
  async run(args: string[], input?: string): Promise<void> {
    const child = this.#start(args, { stdio: [input === undefined ? "inherit" : "pipe", 2, 2] });
    child.stdin?.on("error", () => undefined).end(input);
    await once(child, "close");
    if (child.exitCode !== 0) throw failed(args);
  }

  async json<T>(args: string[]): Promise<T> {
    const env = { ...this.#env, WRANGLER_LOG: "log" };
    const child = this.#start(args, { stdio: ["ignore", "pipe", 2], env });
    const [printed] = await Promise.all([child.stdout ? text(child.stdout) : "", once(child, "close")]);
    if (child.exitCode === 0) return JSON.parse(printed) as T;
    process.stderr.write(printed);
    throw failed(args);
  }

  /** Prints nothing. */
  async succeeds(args: string[]): Promise<boolean> {
    const child = this.#start(args, { stdio: "ignore" });
    await once(child, "close");
    return child.exitCode === 0;
  }

  #start(args: string[], options: SpawnOptions): ChildProcess {
    return startWrangler(this.#project, args, { env: this.#env, signal: this.#signal, ...options });
  }
}

function failed(args: string[]): EdgecasError {
  return deploymentStopped(`"wrangler ${args.join(" ")}" failed`);
}

export function deploymentStopped(cause: string): EdgecasError {
  return new EdgecasError(
    "not_configured",
    `${cause}; its message is above. Mend that and run this again. The account needs the Workers Paid plan and R2 turned on`,
  );
}

/** wrangler builds the runner's image with Docker. */
export function requireDocker(what: string, alternative: string): void {
  if (spawnSync(process.env.WRANGLER_DOCKER_BIN ?? "docker", ["info"], { stdio: "ignore" }).status === 0)
    return;
  throw new EdgecasError(
    "not_configured",
    `${what} needs a Docker engine, and "docker info" finds none; start Docker, or ${alternative}`,
  );
}
