import { cpSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { OFFLINE_BAZELRC } from "./bazel-facts.ts";
import { freshUser, tool } from "./clients.ts";
import { folder, ROOT } from "./service.ts";

/** A copy of the example, with a Bazel server of its own. */
export function bazelWorkspace(rc = "") {
  const [cwd, env] = [folder(), freshUser()];
  cpSync(join(ROOT, "examples/bazel"), cwd, { recursive: true });
  writeFileSync(
    join(cwd, ".bazelrc"),
    `startup --output_user_root=${env.HOME}/bazel\n${OFFLINE_BAZELRC}${rc}`,
  );
  return { cwd, env, bazel: (...args) => tool(["bazel", ...args], { cwd, env }) };
}

/** A copy of the example and `files`, for Bazel 8.7. It runs on this machine itself, and so names this machine's compiler. */
export function currentBazelWorkspace(rc = "", files = {}) {
  const env = freshUser();
  env.PATH = `${dirname(process.env.CLIENTS_BAZEL)}:${env.PATH}`;
  const cwd = folder({
    ...files,
    "MODULE.bazel": "",
    ".bazelrc": `startup --output_user_root=${env.HOME}/bazel\n${rc}`,
  });
  cpSync(join(ROOT, "examples/bazel"), cwd, { recursive: true });
  return { cwd, env, bazel: (...args) => tool(["bazel", ...args], { cwd, env }) };
}
