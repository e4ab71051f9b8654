import { expect } from "vitest";
import { sha256 } from "./data.ts";
import { startOrigin } from "./origin.ts";

export const redirectTo = (url) => (response) => response.writeHead(302, { Location: url }).end();

/** A new origin, with a remote of `service` in front of it at `base`. */
export async function startRemote(service, files, options = [], { base = "", env = {} } = {}) {
  const [origin, name] = [await startOrigin(files), crypto.randomUUID()];
  const added = await service.cli(["remote", "add", name, origin.url + base, ...options], { env });
  expect(added.stderr).toBe("");
  const served = added.stdout.trim();
  async function get(path, init = {}) {
    const response = await service.fetch(served + path, init);
    const bytes = Buffer.from(await response.bytes());
    return {
      status: response.status,
      source: response.headers.get("X-Artifact-Source"),
      stale: response.headers.has("X-Artifact-Stale"),
      type: response.headers.get("Content-Type"),
      text: bytes.toString(),
      hash: sha256(bytes),
    };
  }
  return { origin, name, served, get };
}
