/** Makes an index's links lead through the remote. The stored copy stays as the origin sent it. */
import { type ByteStream, fromText, toText } from "../../model/bytes.ts";
import { limits } from "../../model/limits.ts";
import { PRESET_RULES } from "./presets.ts";
import type { Remote } from "./remotes.ts";
import { rootsOf } from "./targets.ts";

export interface IndexPlace {
  /** The remote's own URL at this service, with a slash at its end. */
  base: string;
  /** The index's URL at this service. */
  served: string;
  /** Its URL at the origin, after any redirects. */
  source: string;
}

/** The start of a link that says where its path begins. A link with another scheme, a query or a fragment in front has none. */
const LINK_START = /^(?:(?:https?:)?\/\/[\w.:[\]-]+\/|\/(?!\/)|(?:\.\.?\/)+|(?=[^#?/:]+(?:[/#?]|$)))/i;

export async function* rewriteLinks(index: ByteStream, remote: Remote, place: IndexPlace): ByteStream {
  const roots = rootsOf(remote).sort(([, a], [, b]) => b.length - a.length);
  const throughRemote = (url: string): string | undefined => {
    const [path, root] = roots.find(([, start]) => url.startsWith(start)) ?? [];
    return root && place.base + (path ?? "") + url.slice(root.length);
  };
  /** Only the start is resolved, so that the rest keeps its bytes. */
  const relink = (link: string): string => {
    const plain = link.replaceAll("\\/", "/");
    const [start] = LINK_START.exec(plain) ?? [];
    if (start === undefined) return link;
    const from = (page: string): string =>
      (URL.parse(start || ".", page)?.href ?? start) + plain.slice(start.length);
    const wanted = throughRemote(from(place.source)) ?? from(place.source);
    const isElsewhere = start.startsWith("//") && wanted === from(place.source);
    return isElsewhere || wanted === from(place.served) ? link : wanted;
  };

  const field = (remote.preset && PRESET_RULES[remote.preset].linkField) ?? "";
  const opening = String.raw`\b(?:href|HREF)\s{0,9}=\s{0,9}["']|"${field}"\s{0,9}:\s{0,9}"`;
  const mentions = roots.map(([, root]) => root.replace(/\W/g, "\\$&")).join("|");
  const pattern = new RegExp(`(${opening})([^"'<>]{1,${limits.urlLength}})|(?:${mentions})(?!/)`, "g");
  const longest = 2 * limits.urlLength;

  // Latin-1 keeps every byte as it is, wherever the pieces are cut.
  let held = "";
  const take = (reserve: number): Uint8Array => {
    let [done, position] = ["", 0];
    for (const { 0: found, 1: before, 2: link = "", index: at } of held.matchAll(pattern)) {
      if (at >= held.length - reserve) break;
      done +=
        held.slice(position, at) +
        (before === undefined ? (throughRemote(found) ?? found) : before + relink(link));
      position = at + found.length;
    }
    const end = Math.max(position, held.length - reserve);
    done += held.slice(position, end);
    held = held.slice(end);
    return fromText(done, "latin1");
  };
  for await (const piece of index) {
    held += toText(piece, "latin1");
    if (held.length > 2 * longest) yield take(longest);
  }
  yield take(0);
}
