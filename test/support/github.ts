// A job on a GitHub Actions runner, as far as GitHub documents its variables and files.
import { mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { load } from "js-yaml";
import { onTestFinished } from "vitest";
import { folder, launch, ROOT } from "./service.ts";

const ACTION = load(readFileSync(join(ROOT, "action.yml"), "utf8"));
const FILES = ["ENV", "OUTPUT", "PATH", "STATE"];

/** A new machine. As on GitHub's own, the workspace lies in the home folder. */
export function startJob({ files = {}, env: given = {}, name = "app", id = "" } = {}) {
  const inWorkspace = Object.entries(files).map(([path, content]) => [join("work", name, path), content]);
  const home = folder(Object.fromEntries(inWorkspace));
  const workspace = join(home, "work", name);
  mkdirSync(workspace, { recursive: true });
  const env = {
    PATH: process.env.PATH,
    ...given,
    HOME: home,
    XDG_CACHE_HOME: undefined,
    EDGECAS_CACHE_DIR: undefined,
    GITHUB_WORKSPACE: workspace,
    RUNNER_TEMP: given.RUNNER_TEMP ?? folder(),
    RUNNER_ENVIRONMENT: given.RUNNER_ENVIRONMENT ?? "github-hosted",
  };
  const posts = [];
  let status = "success";

  async function step(program, args, more = {}) {
    const place = folder(Object.fromEntries(FILES.map((file) => [file, ""])));
    const paths = Object.fromEntries(FILES.map((file) => [`GITHUB_${file}`, join(place, file)]));
    const ended = await launch(program, args, { cwd: workspace, env: { ...env, ...paths, ...more } }).done;
    const read = (file) => readFileSync(join(place, file), "utf8");
    Object.assign(env, pairsIn(read("ENV")));
    env.PATH = [...read("PATH").split("\n").filter(Boolean).reverse(), env.PATH].join(":");
    if (ended.code !== 0) status = "failure";
    const log = ended.stdout + ended.stderr;
    return { ...ended, log, outputs: pairsIn(read("OUTPUT")), state: pairsIn(read("STATE")) };
  }

  function variablesOf(inputs) {
    const unknown = Object.keys(inputs).find((input) => !(input in ACTION.inputs));
    if (unknown) throw new Error(`action.yml has no input ${unknown}`);
    return Object.fromEntries(
      Object.entries(ACTION.inputs).map(([input, { default: usual = "" }]) => [
        `INPUT_${input.toUpperCase()}`,
        String(
          inputs[input] ?? usual.replace("${{ job.status }}", status).replace("${{ job.check_run_id }}", id),
        ),
      ]),
    );
  }

  const job = {
    home,
    workspace,
    env,
    run: (script) => step("bash", ["-ec", script]),
    /** The repository's own action. */
    async use(inputs = {}) {
      const main = await step(process.execPath, [join(ROOT, ACTION.runs.main)], variablesOf(inputs));
      const state = Object.fromEntries(
        Object.entries(main.state).map(([key, value]) => [`STATE_${key}`, value]),
      );
      posts.unshift(() =>
        step(process.execPath, [join(ROOT, ACTION.runs.post)], { ...variablesOf(inputs), ...state }),
      );
      return main;
    },
    /** Runs the post steps that are left, and gives their log. */
    async end() {
      let log = "";
      for (const post of posts.splice(0)) log += (await post()).log;
      return { status, log };
    },
  };
  onTestFinished(job.end);
  return job;
}

/** Lines of NAME=VALUE, and blocks that start with NAME<<END. */
function pairsIn(text) {
  const found = text.matchAll(/^([\w-]+)(?:=(.*)|<<(.+)\n([^]*?)\n\3)$/gm);
  return Object.fromEntries(Array.from(found, ([, name, line, , block]) => [name, line ?? block]));
}
