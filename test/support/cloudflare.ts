// As much of Cloudflare's API as `edgecas deploy` has wrangler call, for one account, in memory.
import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { listen } from "./relay.ts";
import { folder } from "./service.ts";

class Refusal extends Error {
  constructor(status, code, message) {
    super(message);
    Object.assign(this, { status, code });
  }
}

function found(thing, code) {
  if (thing) return thing;
  throw new Refusal(404, code, "not found");
}

export async function startCloudflare() {
  const account = { buckets: [], databases: [], workers: new Map(), refusing: undefined, unknown: [] };
  const worker = (name) => found(account.workers.get(name), 10007);
  const database = (id) =>
    found(
      account.databases.find(({ uuid, name }) => [uuid, name].includes(id)),
      7404,
    );

  async function upload(name, body) {
    const form = await body.formData();
    const metadata = JSON.parse(form.get("metadata"));
    const earlier = account.workers.get(name);
    if (metadata.migrations && metadata.migrations.old_tag !== earlier?.tag)
      throw new Refusal(400, 10079, "the migration does not follow the last one");
    const inherited = (binding) => earlier.bindings.find((old) => old.name === binding.name);
    const given = metadata.bindings.map((binding) =>
      binding.type === "inherit" ? inherited(binding) : binding,
    );
    const kept = (earlier?.bindings ?? []).filter(
      (old) => metadata.keep_bindings?.includes(old.type) && !given.some(({ name }) => name === old.name),
    );
    const modules = {};
    for (const [part, file] of form) if (part !== "metadata") modules[part] = await file.bytes();
    account.workers.set(name, {
      ...earlier,
      metadata,
      modules,
      bindings: [...given, ...kept],
      tag: metadata.migrations?.new_tag ?? earlier?.tag,
    });
    return { id: randomUUID(), deployment_id: randomUUID(), resources: { script: { etag: "" } } };
  }

  const routes = {
    "GET r2/buckets": () => ({ buckets: account.buckets }),
    "GET r2/buckets/*": (name) =>
      found(
        account.buckets.find((bucket) => bucket.name === name),
        10006,
      ),
    "POST r2/buckets": async (body) => void account.buckets.push(await body.json()),
    "GET d1/database": () => account.databases,
    "GET d1/database/*": database,
    "POST d1/database": async (body) =>
      account.databases[account.databases.push({ ...(await body.json()), uuid: randomUUID() }) - 1],
    // With no hint, a database is made near whoever asks for it.
    "POST d1/database/*/query": (id) => {
      const region = (database(id).primary_location_hint ?? "enam").toUpperCase();
      return [{ success: true, results: [{ 1: 1 }], meta: { served_by_region: region, duration: 0 } }];
    },
    "POST /graphql": () => ({}),
    "GET workers/subdomain": () => ({ subdomain: "team" }),
    "GET workers/scripts": () => [...account.workers].map(([id, { tag }]) => ({ id, migration_tag: tag })),
    "GET workers/services/*": (name) => ({
      default_environment: { script: { migration_tag: worker(name).tag, last_deployed_from: "wrangler" } },
    }),
    "GET workers/workers/*": (name) => ({ name, subdomain: { enabled: Boolean(worker(name)) } }),
    "PUT workers/scripts/*": upload,
    "POST workers/scripts/*/versions": upload,
    "GET workers/scripts/*/deployments": (name) => (worker(name), { deployments: [] }),
    "POST workers/scripts/*/deployments": () => ({ id: randomUUID() }),
    "GET workers/scripts/*/settings": (name) => ({
      bindings: worker(name).bindings.map((binding) => ({ id: binding.database_id, ...binding })),
    }),
    "PATCH workers/scripts/*/script-settings": () => ({}),
    "POST workers/scripts/*/assets-upload-session": async (_, body) => {
      account.assets = Object.keys((await body.json()).manifest);
      return { jwt: "all-present", buckets: [] };
    },
    "POST workers/scripts/*/subdomain": (_, body) => body.json(),
    "PUT workers/scripts/*/schedules": async (name, body) => void (worker(name).crons = await body.json()),
    "GET workers/scripts/*/secrets": (name) =>
      worker(name).bindings.flatMap(({ name, type }) => (type === "secret_text" ? { name, type } : [])),
    "PUT workers/scripts/*/secrets": async (name, body) => {
      const secret = await body.json();
      worker(name).bindings = [...worker(name).bindings.filter((old) => old.name !== secret.name), secret];
    },
  };

  async function answer(request) {
    const route = `${request.method} ${request.url.replace(/^\/accounts\/\w+\/|\?.*/g, "")}`;
    const body = new Response(await buffer(request), { headers: request.headers });
    if (account.refusing?.test(route)) throw new Refusal(403, 10042, "refused by the test");
    for (const [pattern, handle] of Object.entries(routes)) {
      const match = new RegExp(`^${pattern.replace("*", "([^/]+)")}$`).exec(route);
      if (match) return handle(...match.slice(1), body);
    }
    account.unknown.push(route);
    throw new Refusal(404, 7003, `the fake has no route ${route}`);
  }

  const server = createServer(async (request, response) => {
    const [status, body] = await answer(request).then(
      (result = {}) => [200, { success: true, errors: [], result }],
      ({ status = 500, code, message }) => [status, { success: false, errors: [{ code, message }] }],
    );
    response
      .writeHead(status, { "Content-Type": "application/json" })
      .end(JSON.stringify({ messages: [], ...body }));
  });
  const env = {
    CLOUDFLARE_API_BASE_URL: `http://127.0.0.1:${await listen(server)}`,
    CLOUDFLARE_ACCOUNT_ID: "0".repeat(32),
    CLOUDFLARE_API_TOKEN: "a-token-for-the-fake",
    // The banner would ask the registry for a newer wrangler.
    WRANGLER_HIDE_BANNER: "true",
    WRANGLER_DOCKER_BIN: "false",
    XDG_STATE_HOME: folder(),
    XDG_CONFIG_HOME: folder(),
  };
  return { account, env };
}
