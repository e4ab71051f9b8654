/** A graph of boxes, each to the right of those that it needs. */
import { graphlib, layout } from "@dagrejs/dagre";
import type { JSX } from "preact";
import { useMemo } from "preact/hooks";
import { Empty } from "./states.tsx";
import { formatNumber, type Tone } from "./values.tsx";

const NODE = { width: 150, height: 46 };
/** The layout of more takes seconds, and tells little. */
const MOST_DRAWN = { boxes: 200, edges: 1000 };

export interface Box {
  title: string;
  detail: string;
  tone: Tone;
  href?: string | undefined;
}

interface Props {
  needs: [string, string[]][];
  /** What the boxes are, in the plural. */
  what: string;
  boxOf: (id: string) => Box;
}

type Point = { x: number; y: number };

export function Drawing({ needs, what, boxOf }: Props): JSX.Element {
  const drawn = useMemo(() => arrange(needs), [needs]);
  if (!drawn)
    return (
      <Empty>
        A graph is drawn up to {MOST_DRAWN.boxes} {what} and {formatNumber(MOST_DRAWN.edges)} links.
      </Empty>
    );
  const cut = (text: string, most: number): string =>
    text.length > most ? `${text.slice(0, most - 1)}…` : text;
  return (
    <div class="scroll drawing" tabIndex={0}>
      <svg
        width={drawn.width}
        height={drawn.height}
        role="group"
        aria-label={`The ${what}, each to the right of those that it needs`}
      >
        {drawn.lines.map((path, index) => (
          <path key={index} d={path} />
        ))}
        {drawn.nodes.map(([id, { x, y }]) => {
          const { title, detail, tone, href } = boxOf(id);
          const box = (
            <g class={tone} transform={`translate(${x - NODE.width / 2} ${y - NODE.height / 2})`}>
              <title>{id}</title>
              <rect {...NODE} rx="7" />
              <text x="12" y="19">
                {cut(title, 19)}
              </text>
              <text x="12" y="35" class="state">
                {cut(detail, 24)}
              </text>
            </g>
          );
          return href ? (
            <a key={id} href={href}>
              {box}
            </a>
          ) : (
            box
          );
        })}
      </svg>
    </div>
  );
}

function arrange(
  needs: [string, string[]][],
): { width: number; height: number; nodes: [string, Point][]; lines: string[] } | undefined {
  const links = needs.flatMap(([id, needed]) => needed.map((other) => [other, id] as const));
  if (needs.length > MOST_DRAWN.boxes || links.length > MOST_DRAWN.edges) return undefined;
  const whole = { rankdir: "LR", nodesep: 14, ranksep: 60, marginx: 16, marginy: 16, width: 0, height: 0 };
  const graph = new graphlib.Graph().setGraph(whole);
  const nodes = new Map(needs.map(([id]) => [id, { ...NODE, x: 0, y: 0 }]));
  // A box may be named like a property of every object, which the layout cannot bear.
  for (const [id, node] of nodes) graph.setNode(`id ${id}`, node);
  const edges = links.map(([from, to]) => {
    const edge = { points: [] as Point[] };
    graph.setEdge(`id ${from}`, `id ${to}`, edge);
    return { edge, from: nodes.get(from) as Point, to: nodes.get(to) as Point };
  });
  layout(graph);
  const lines = edges.map(({ edge, from, to }) =>
    curveThrough([
      { x: from.x + NODE.width / 2, y: from.y },
      ...edge.points.slice(2, -2),
      { x: to.x - NODE.width / 2, y: to.y },
    ]),
  );
  return { width: whole.width, height: whole.height, nodes: [...nodes], lines };
}

function curveThrough(points: Point[]): string {
  const steps = points.map(({ x, y }, index) => {
    const last = points[index - 1];
    return last ? `C${(last.x + x) / 2} ${last.y} ${(last.x + x) / 2} ${y} ${x} ${y}` : `M${x} ${y}`;
  });
  return steps.join("");
}
