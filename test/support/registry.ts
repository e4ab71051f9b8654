import { createServer } from "node:http";
import { sha256 } from "./data.ts";
import { listen } from "./relay.ts";

export const SIGNED_IN = { env: { EDGECAS_REGISTRY_USER: "me", EDGECAS_REGISTRY_PASSWORD: "secret" } };

/** All that `describeBlob` has seen, by hash. Every registry has them. */
export const blobs = {};

export function describeBlob(content, rest = {}) {
  const bytes = Buffer.from(content.constructor === Object ? JSON.stringify(content) : content);
  blobs[sha256(bytes)] = bytes;
  return { digest: `sha256:${sha256(bytes)}`, size: bytes.length, ...rest };
}

/** A registry with token sign-in that redirects blobs to another origin, as the public ones do. `v1` is its one tag. */
export async function startRegistry(v1, { corrupt = false } = {}) {
  const [leaked, served] = [[], []];
  const cdn = await listen(
    createServer(({ url, headers }, response) => {
      if (headers.authorization) leaked.push(headers.authorization);
      response.end(corrupt ? Buffer.alloc(blobs[url.slice(1)].length) : blobs[url.slice(1)]);
    }),
  );
  const server = createServer(({ url, headers }, response) => {
    const [, kind, version] = /^\/v2\/team\/app\/(\w+)\/([\w:]+)$/.exec(url) ?? [];
    if (url === "/token?scope=repository%3Ateam%2Fapp%3Apull&service=test") {
      response
        .writeHead(headers.authorization === `Basic ${btoa("me:secret")}` ? 200 : 401)
        .end('{"token": "granted"}');
    } else if (headers.authorization !== "Bearer granted") {
      response
        .writeHead(401, {
          "WWW-Authenticate": `Bearer realm="http://127.0.0.1:${port}/token",service="test"`,
        })
        .end();
    } else {
      served.push(version);
      const hash = (version === "v1" ? v1.digest : version).replace("sha256:", "");
      if (kind === "blobs") response.writeHead(307, { Location: `http://127.0.0.1:${cdn}/${hash}` }).end();
      else response.writeHead(blobs[hash] ? 200 : 404).end(blobs[hash]);
    }
  });
  const port = await listen(server);
  const stop = () => new Promise((done) => server.close(done).closeAllConnections());
  const env = { ...SIGNED_IN.env, EDGECAS_REGISTRY_HOST: `127.0.0.1:${port}` };
  return { name: `127.0.0.1:${port}/team/app`, env, leaked, served, stop };
}
