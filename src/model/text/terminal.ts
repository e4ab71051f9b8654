/** A log as a terminal would have left it. */
/* eslint-disable no-control-regex -- a terminal's codes are control characters */

/** A line's end, returns, a control sequence, or a title or link. Returns match as a run, which keeps the time linear. */
const CODE =
  /\r*\n|\r+|\x1b\[([0-9;:?]{0,60})([@-~])|\x1b\][^\x07\x1b\n]{0,4096}(?:\x07|\x1b\\)|\x1b\([0-9A-Z]/g;
const COLOUR = /\x1b\[[0-9;:]*m/g;

/** Keeps the text and its colours. What a progress bar has drawn and then erased is gone, and so is every other code. */
export function settled(log: string): string {
  const lines: string[] = [];
  let [line, from, returned] = ["", 0, false];
  const write = (text: string): void => {
    if (text === "") return;
    line = returned ? text : line + text;
    returned = false;
  };
  for (const { 0: code, 1: amount = "", 2: letter, index } of log.matchAll(CODE)) {
    write(log.slice(from, index));
    from = index + code.length;
    if (code.endsWith("\n")) {
      lines.push(line);
      [line, returned] = ["", false];
    } else if (code.startsWith("\r") || letter === "G") {
      returned = true;
    } else if (letter === "m" && !amount.includes("?")) {
      write(code);
    } else if (letter === "K" && (returned || amount === "2")) {
      line = "";
    } else if (letter === "A") {
      [line = ""] = lines.splice(-(Number(amount) || 1));
      returned = true;
    }
  }
  write(log.slice(from));
  return [...lines, line].join("\n");
}

/** As `settled`, with no colours. */
export function plainText(log: string): string {
  return settled(log).replace(COLOUR, "");
}
