// Each package manager does the same against an origin and through a remote in front of it.
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { expect, it } from "vitest";
import { wheel } from "../support/archives.ts";
import { outputOf, tool } from "../support/clients.ts";
import { sha256 } from "../support/data.ts";
import { startRemote } from "../support/remotes.ts";
import { folder, sharedService } from "../support/service.ts";

const service = sharedService({ runners: 0 });
const withToken = (url) => url.replace("://", `://any:${service.token}@`);

/** Gives what `play` gives for the origin, having checked that it gives the same for the remote. */
async function sideBySide({ origin, served }, play) {
  const direct = await play(`${origin.url}/`);
  expect(await play(served)).toEqual(direct);
  return direct;
}

it("apt-get update, for another architecture after the origin has published", async () => {
  const remote = await startRemote(service, {}, ["--preset", "apt"]);
  function publish(version) {
    const sums = ["amd64", "arm64"].map((arch) => {
      const [path, text] = [
        `main/binary-${arch}/Packages`,
        `Package: hello\nVersion: ${version}\nArchitecture: ${arch}\nFilename: x.deb\nSize: 1\n`,
      ];
      remote.origin.files[`/dists/stable/${path}`] = text;
      return ` ${sha256(text)} ${text.length} ${path}\n`;
    });
    remote.origin.files["/dists/stable/Release"] =
      `Suite: stable\nComponents: main\nArchitectures: amd64 arm64\nDate: ${new Date().toUTCString()}\nSHA256:\n${sums.join("")}`;
  }
  async function update(url, arch) {
    const apt = folder({
      "sources.list": `deb [trusted=yes] ${withToken(url)} stable main\n`,
      status: "",
      "lists/partial/.keep": "",
    });
    const config = `Dir::Etc "${apt}"; Dir::State "${apt}"; Dir::State::Status "${apt}/status"; Dir::Cache "${apt}"; APT::Sandbox::User "${process.env.USER ?? "root"}"; APT::Architecture "${arch}"; APT::Architectures { "${arch}"; }; Acquire::Retries "0";`;
    const env = { APT_CONFIG: join(folder({ "apt.conf": config }), "apt.conf") };
    return /^Version: (.*)/m.exec(
      await outputOf(tool(["sh", "-ec", "apt-get update --error-on=any; apt-cache show hello"], { env })),
    )[1];
  }
  const versions = await sideBySide(remote, async (url) => {
    publish("1");
    const first = await update(url, "amd64");
    publish("2");
    return [first, await update(url, "arm64"), await update(url, "amd64")];
  });
  expect(versions).toEqual(["1", "2", "2"]);
});

it("uv --exclude-newer, and pip, on an index in JSON with relative links", async () => {
  const [remote, files] = [await startRemote(service, {}, ["--preset", "pypi"]), []];
  for (const [version, year] of [
    ["1.0", 2020],
    ["2.0", 2024],
  ]) {
    const [filename, bytes] = [`tool-${version}-py3-none-any.whl`, await wheel("tool", version)];
    remote.origin.files[`/files/${filename}`] = bytes;
    files.push({
      filename,
      url: `/files/${filename}`,
      hashes: { sha256: sha256(bytes) },
      "upload-time": `${year}-01-01T00:00:00Z`,
    });
  }
  const type = "application/vnd.pypi.simple.v1+json";
  remote.origin.files["/simple/tool/"] = (response, { headers }) =>
    headers.accept.includes(type)
      ? response
          .writeHead(200, { "Content-Type": type })
          .end(JSON.stringify({ meta: { "api-version": "1.1" }, name: "tool", files }))
      : response
          .writeHead(200, { "Content-Type": "text/html" })
          .end(files.map(({ filename, url }) => `<a href="${url}">${filename}</a>`).join(""));
  const chosen = await sideBySide(remote, async (url) => {
    const index = ["--index-url", `${withToken(url)}simple/`];
    const uv = tool(
      [
        "uv",
        "pip",
        "compile",
        "--no-config",
        "--no-python-downloads",
        "--exclude-newer",
        "2022-01-01",
        ...index,
        "-",
      ],
      { input: "tool", cwd: folder() },
    );
    const pip = tool(["pip", "--isolated", "download", "--disable-pip-version-check", "tool", ...index], {
      cwd: folder(),
    });
    return [/tool==\S+/.exec(await outputOf(uv))[0], /Saved \S+/.exec(await outputOf(pip))[0]];
  });
  expect(chosen).toEqual(["tool==1.0", "Saved ./tool-2.0-py3-none-any.whl"]);
});

it("npm audit", async () => {
  const advisory = {
    id: 1,
    title: "A hole",
    url: "https://example.com/1",
    severity: "high",
    vulnerable_versions: "<2",
  };
  const remote = await startRemote(
    service,
    {
      "/leaf": JSON.stringify({ name: "leaf", versions: { "1.0.0": { name: "leaf", version: "1.0.0" } } }),
      async "/-/npm/v1/security/advisories/bulk"(response, request) {
        const asked = JSON.parse(gunzipSync(Buffer.concat(await request.toArray())));
        response
          .writeHead(200, { "Content-Type": "application/json" })
          .end(JSON.stringify(asked.leaf && { leaf: [advisory] }));
      },
    },
    ["--preset", "npm"],
  );
  const report = await sideBySide(remote, (url) => {
    const root = { dependencies: { leaf: "1.0.0" } };
    const cwd = folder({
      "package.json": JSON.stringify(root),
      "package-lock.json": JSON.stringify({
        lockfileVersion: 3,
        packages: { "": root, "node_modules/leaf": { version: "1.0.0" } },
      }),
      ".npmrc": `${url.replace("http:", "")}:_authToken=${service.token}\n`,
    });
    return outputOf(
      tool(["npm", "audit", "--registry", url, "--cache", folder(), "--no-update-notifier"], { cwd }),
      1,
    );
  });
  expect(report).toContain("A hole");
});
