/** The Remote Execution API over gRPC, which the proxy turns into calls of the native API. */
import { shellWord } from "../../text/shell-words.ts";
import type { Protocol, ProxyTarget, Target } from "../descriptor.ts";
import { grpcOf, inShell, SHELL } from "../recipes.ts";

/** Bazel's commands that take the options of a build. */
const BAZEL_BUILDS = new Set(["build", "test", "run", "coverage", "cquery", "aquery"]);

export const REAPI = {
  tools: {
    bazel: {
      place: ".bazelrc",
      needsProxy: true,
      recipe: ({ url, namespace, buildsUrl }) => [
        `build --remote_cache=${grpcOf(url)} --remote_instance_name=${namespace}`,
        `build --bes_backend=${grpcOf(url)} --bes_instance_name=${namespace}`,
        ...(buildsUrl === undefined ? [] : [`build --bes_results_url='${buildsUrl}'`]),
        "# Leave this line out to run actions locally.",
        `build --remote_executor=${grpcOf(url)}`,
      ],
      arguments: bazelArguments,
    },
    justbuild: {
      place: SHELL,
      needsProxy: true,
      recipe: ({ url }) => [`just build --compatible -r ${shellWord(url.replace(/^https?:\/\//, ""))}`],
    },
    buildstream: {
      place: "~/.config/buildstream.conf",
      needsProxy: true,
      recipe: ({ url, namespace }) => {
        // The proxy has retried already. 0 would mean the default.
        const server = `url: ${JSON.stringify(url)}, instance-name: ${JSON.stringify(namespace)}, connection-config: { retry-limit: 1 }`;
        return [
          "# Where the token only reads, BuildStream drops the second entry with a warning, and pulls from the first.",
          ...["artifacts", "source-caches"].flatMap((kind) => [
            `${kind}:`,
            "  servers:",
            `    - { ${server} }`,
            `    - { ${server}, push: true }`,
          ]),
        ];
      },
    },
    recc: {
      ...inShell(reccVariables),
      needsProxy: true,
      takesSocket: true,
      variables: (proxy) => ({
        ...reccVariables(proxy),
        ...(proxy.cacheOnly && { RECC_CACHE_ONLY: "1", RECC_CACHE_UPLOAD_LOCAL_BUILD: "1" }),
      }),
    },
  },
} as const satisfies Protocol;

/** Where `args` have a command of Bazel's that builds, or -1. */
export function findBazelBuild(program: string, args: string[]): number {
  return /^bazel(isk)?$/.test(program) ? args.findIndex((text) => BAZEL_BUILDS.has(text)) : -1;
}

/** Ours go right after Bazel's command, so that the user's own options still win. */
function bazelArguments(program: string, args: string[], proxy: ProxyTarget): string[] {
  const verb = findBazelBuild(program, args);
  return verb < 0 ? args : args.toSpliced(verb + 1, 0, ...bazelOptions(proxy));
}

export function bazelOptions({ url, cacheOnly, buildsUrl }: ProxyTarget): string[] {
  const grpc = grpcOf(url);
  const remote = [`--remote_cache=${grpc}`, `--remote_executor=${cacheOnly ? "" : grpc}`];
  if (buildsUrl === undefined) return remote;
  // An upload that outlives Bazel's command would outlive the proxy too.
  return [
    ...remote,
    `--bes_backend=${grpc}`,
    `--bes_results_url=${buildsUrl}`,
    "--bes_upload_mode=wait_for_upload_complete",
  ];
}

function reccVariables({ url, namespace }: Target): Record<string, string> {
  return { RECC_SERVER: url, RECC_INSTANCE: namespace };
}
