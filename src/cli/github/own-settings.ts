/** What a job has set up for its build tools by itself. The action leaves that as it is. */
import { homedir } from "node:os";
import { join } from "node:path";
import { setting } from "../../client/config/folders.ts";
import { textOfSettings } from "../proxy/bazelrc.ts";

/** By the variable, which turns the program off if it is empty, or by `go env -w`. */
export function hasGoCacheProgram(): boolean {
  const configs =
    process.platform === "darwin"
      ? join(homedir(), "Library", "Application Support")
      : (setting("XDG_CONFIG_HOME") ?? join(homedir(), ".config"));
  const written = textOfSettings(setting("GOENV") ?? join(configs, "go", "env"));
  return process.env.GOCACHEPROG !== undefined || /^GOCACHEPROG=/m.test(written);
}
