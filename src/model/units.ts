import { EdgecasError, quote } from "./errors.ts";

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

/** The longest first. A month has 30 days, and a year 365. */
const TIME_UNITS: [short: string, names: RegExp, ms: number][] = [
  ["y", /^(y|yrs?|years?)$/i, 365 * DAY],
  ["mo", /^(mos?|months?)$/i, 30 * DAY],
  ["w", /^(w|wks?|weeks?)$/i, 7 * DAY],
  ["d", /^(d|days?)$/i, DAY],
  ["h", /^(h|hrs?|hours?)$/i, HOUR],
  ["m", /^(m|mins?|minutes?)$/i, MINUTE],
  ["s", /^(s|secs?|seconds?)$/i, SECOND],
  ["ms", /^ms$/, 1],
];
const AMOUNT = String.raw`\d{1,16}(?:\.\d{1,9})?|\.\d{1,9}`;

/**
 * Reads `90s`, `1h30m`, `1.5 days`, `4w`, `6mo` or `1y`, as milliseconds. `never` is Infinity. A number alone counts
 * in `bareUnit`; with none, only 0 may stand alone.
 */
export function parseDuration(text: string, bareUnit?: number): number {
  const refuse = (cause: string): never => {
    throw new EdgecasError("invalid_request", `${quote(text)} ${cause}`);
  };
  const trimmed = text.trim();
  if (/^never$/i.test(trimmed)) return Infinity;
  if (new RegExp(`^(?:${AMOUNT})$`).test(trimmed)) {
    if (bareUnit !== undefined || Number(trimmed) === 0) return Number(trimmed) * (bareUnit ?? 0);
    refuse(`has no unit; write it like ${trimmed}s, ${trimmed}m, ${trimmed}h or ${trimmed}d`);
  }
  const malformed = "is not a duration; write it like 90s, 15m, 1h30m, 30d, 4w, 6mo or 1y";
  const parts = [...trimmed.matchAll(new RegExp(String.raw`(${AMOUNT})\s*([a-z]+)\s*`, "giy"))];
  if (trimmed === "" || parts.map(([whole]) => whole).join("") !== trimmed) refuse(malformed);
  let [total, before] = [0, Infinity];
  for (const [, amount = "", unit = ""] of parts) {
    const ms = TIME_UNITS.find(([, names]) => names.test(unit))?.[2] ?? refuse(malformed);
    // Other programs read a capital M as months, and so does a person after a y.
    if ((unit === "M" && before > DAY) || (unit === "m" && before === 365 * DAY))
      refuse(`is ambiguous; write ${amount}mo for months, or ${amount}min for minutes`);
    if (ms >= before) refuse("has its units out of order; write the longest first, as in 1mo15d or 1h30m");
    [total, before] = [total + Number(amount) * ms, ms];
  }
  return total;
}

/** As `parseDuration` reads it, in the longest unit that divides it. */
export function writeDuration(ms: number): string {
  const [short, , unit] = TIME_UNITS.find(([name, , each]) => name !== "mo" && ms % each === 0) ?? [
    "ms",
    0,
    1,
  ];
  return `${ms / unit}${short}`;
}

/** Reads `1048576`, `512M`, `512MiB` or `1.5 gb`. Units are powers of 1024, as in Docker and systemd. */
export function parseSize(text: string): number {
  const [, amount, unit] =
    new RegExp(String.raw`^(${AMOUNT})\s*(?:([kmgtp])i?)?(?:b|bytes?)?$`, "i").exec(text.trim()) ?? [];
  const bytes =
    unit === undefined
      ? Number(amount)
      : Math.round(Number(amount) * 1024 ** ("kmgtp".indexOf(unit.toLowerCase()) + 1));
  if (!Number.isSafeInteger(bytes)) {
    throw new EdgecasError("invalid_request", `${quote(text)} is not a size; write it like 512M or 4G`);
  }
  return bytes;
}

/** Also in bytes, so that no rounding hides on which side of a limit a size lies. */
export function formatLimit(bytes: number): string {
  const isDecimal = bytes % 1_000_000 === 0 && bytes % MiB !== 0;
  return `${isDecimal ? `${bytes / 1_000_000} MB` : formatSize(bytes)} (${count(bytes, "byte")})`;
}

export function formatSize(bytes: number): string {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${units[power] ?? ""}`;
}

export function formatDuration(ms: number): string {
  if (ms < SECOND) return `${Math.round(ms)} ms`;
  if (ms < MINUTE) return `${Number((ms / SECOND).toFixed(1))} s`;
  if (ms >= HOUR) return `${Math.floor(ms / HOUR)} h ${Math.floor((ms % HOUR) / MINUTE)} min`;
  return `${Math.floor(ms / MINUTE)} min ${Math.floor((ms % MINUTE) / SECOND)} s`;
}

export function formatTime(ms: number): string {
  return `${new Date(ms).toISOString().slice(0, -5)}Z`;
}

/** `count(1, "job")` is "1 job"; `count(1200, "job")` is "1,200 jobs". */
export function count(amount: number, noun: string, plural = `${noun}s`): string {
  return `${String(amount).replace(/\B(?=(\d{3})+$)/g, ",")} ${amount === 1 ? noun : plural}`;
}
