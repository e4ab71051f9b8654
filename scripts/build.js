// Builds dist/, unless it is up to date, and gives plain `wrangler dev` a token.
import { spawnSync } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { createRequire } from "node:module";
import { basename } from "node:path";
import { fileURLToPath } from "node:url";
import { nodeIsRecent, packagedNode } from "../bin/node.js";

const NODE_CHECK = `if (!(${nodeIsRecent})()) {
  console.error("error: edgecas.mjs needs Node 24.5 or later, and this is " + process.version);
  process.exit(1);
}`;

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

if (!existsSync(".dev.vars")) {
  const vars = `ADMIN_TOKEN=${randomBytes(32).toString("hex")}\nCONTAINER_SIZES=[]\nEDGE_CACHE=off\n`;
  writeFileSync(".dev.vars", vars, { mode: 0o600 });
}

const stamp = stampOfSources();
if (!existsSync("dist/stamp") || readFileSync("dist/stamp", "utf8") !== stamp) {
  if (nodeIsRecent()) {
    await build();
    write("dist/stamp", stamp);
  } else {
    process.exitCode = spawnSync(packagedNode(), ["scripts/build.js"], { stdio: "inherit" }).status ?? 1;
  }
}

function stampOfSources() {
  const sources = readdirSync("src", { recursive: true }).map((name) => `src/${name}`);
  const hash = createHash("sha256");
  for (const path of [...sources.sort(), "package.json", "wrangler.toml", "scripts/build.js"]) {
    if (statSync(path).isFile()) hash.update(`${path}\0`).update(readFileSync(path));
  }
  return hash.digest("hex");
}

async function build() {
  mkdirSync("dist", { recursive: true });
  write(
    "dist/sha256.wasm",
    extractModule("hash-wasm/dist/sha256.umd.min.js", /name:"sha256",data:"([^"]+)"/),
  );
  write("dist/xz.wasm", extractModule("xz-decompress", /wasm;base64,([^"']{100,})/));
  // As text, so that it gets into the bundles. The package's own inline copy does not fit its loader.
  const liblzma = readFileSync(createRequire(import.meta.url).resolve("node-liblzma/wasm/liblzma.wasm"));
  write("dist/liblzma.js", `export default "${liblzma.toString("base64")}";\n`);
  const node = {
    platform: "node",
    target: "node24",
    // Its main file loads its parts in a way that no bundler follows.
    alias: { "jsonc-parser": "jsonc-parser/lib/esm/main.js" },
    plugins: [{ name: "lazy", setup: loadLazily }],
    banner: {
      js: 'import { createRequire as makeRequire } from "node:module"; const require = makeRequire(import.meta.url);',
    },
  };
  await Promise.all([
    bundle("src/cli/main.ts", "dist/cli.js", { ...node, minifyWhitespace: true }),
    bundle("src/client/index.ts", "dist/sdk.js", { ...node, target: "node20" }),
    bundle("src/worker/index.ts", "dist/worker.js", {
      conditions: ["workerd", "worker"],
      external: ["cloudflare:*", "node:*"],
      plugins: [
        {
          name: "wasm",
          setup: (plugin) =>
            plugin.onResolve({ filter: /\.wasm$/ }, ({ path }) => ({
              path: `./${basename(path)}`,
              external: true,
            })),
        },
      ],
    }),
    buildAssets(node),
    wranglerConfig().then((config) => write("dist/wrangler.json", JSON.stringify(config, null, 2))),
  ]);
}

/** An import statement would load these at the start, with all that their getters lead to. This waits for their first use. */
function loadLazily(plugin) {
  plugin.onResolve({ filter: /^node:|^miniflare$/ }, ({ path, namespace }) =>
    namespace === "lazy" ? { path, external: true } : { path, namespace: "lazy" },
  );
  plugin.onLoad({ filter: /./, namespace: "lazy" }, ({ path }) => ({
    contents: `module.exports = require("${path}");`,
  }));
}

/** What the Worker serves to anybody: the console, and the client as one file. */
async function buildAssets(node) {
  cpSync("src/console/static", "dist/assets", { recursive: true });
  // The console uses no part of the model that needs Node, so these imports fall away.
  const withoutNode = (plugin) =>
    plugin.onResolve({ filter: /^node:/ }, ({ path }) => ({ path, external: true, sideEffects: false }));
  await Promise.all([
    bundle("src/console/main.tsx", "dist/assets/console.js", {
      minify: true,
      target: "es2024",
      plugins: [{ name: "without-node", setup: withoutNode }],
    }),
    bundle("src/cli/main.ts", "dist/assets/edgecas.js", {
      ...node,
      minify: true,
      // An older Node must get as far as the message.
      target: "node20",
      banner: { js: `${NODE_CHECK}\n${node.banner.js}` },
      outExtension: { ".js": ".mjs" },
    }),
  ]);
}

async function bundle(entry, outfile, options) {
  const esbuild = await import("esbuild");
  const { outputFiles } = await esbuild.build({
    entryPoints: { [outfile.slice("dist/".length, -".js".length)]: entry },
    outdir: "dist",
    bundle: true,
    format: "esm",
    write: false,
    ...options,
  });
  for (const { path, contents } of outputFiles) write(path, contents);
}

/** These libraries carry their modules as Base64, to compile at run time, which a Worker may not do. */
function extractModule(file, pattern) {
  const [, base64] = pattern.exec(readFileSync(createRequire(import.meta.url).resolve(file), "utf8")) ?? [];
  if (!base64) throw new Error(`${file} no longer has its module where scripts/build.js looks for it`);
  return Buffer.from(base64, "base64");
}

/** wrangler.toml as JSON, for `edgecas dev` and `edgecas deploy`, which thus need not load wrangler to read it. */
async function wranglerConfig() {
  const { experimental_readRawConfig } = await import("wrangler");
  return experimental_readRawConfig({ config: "wrangler.toml" }).rawConfig;
}

/** Another process may be reading the old file. */
function write(path, contents) {
  writeFileSync(`${path}.${process.pid}`, contents);
  renameSync(`${path}.${process.pid}`, path);
}
