import { Argument, type Command } from "commander";
import { EdgecasError } from "../../model/errors.ts";
import { parseJson } from "../../model/text/json.ts";
import { MiB } from "../../model/units.ts";
import { warn } from "../context.ts";
import { printJson } from "../output.ts";

export function register(program: Command): void {
  program
    .command("credential-helper")
    .summary("give Bazel a token, for its HTTP cache")
    .description(
      "Answers Bazel's --credential_helper with the token that any command would send: EDGECAS_TOKEN, that of \"edgecas login\", or the CI job's identity. Any other host gets none.",
    )
    .addArgument(new Argument("<verb>").choices(["get"]))
    .addHelpText(
      "after",
      "\nExample, in .bazelrc:\n  build --credential_helper=edgecas.example.com=edgecas-credential-helper",
    )
    .action(async () => {
      const [{ credentialsFor }, { readBounded }] = await Promise.all([
        import("../../client/auth/credential-helper.ts"),
        import("../../client/http/transport.ts"),
      ]);
      const request = await readBounded(process.stdin, MiB, "the size of the request");
      printJson(await credentialsFor(uriIn(request), warn));
    });
}

function uriIn(bytes: Uint8Array): URL {
  const { uri } = (bytes.length > 0 ? (parseJson(bytes) ?? {}) : {}) as { uri?: unknown };
  const url = typeof uri === "string" ? URL.parse(uri) : null;
  if (url) return url;
  throw new EdgecasError(
    "invalid_request",
    'expected a request like {"uri": "https://edgecas.example.com"} on standard input',
  );
}
