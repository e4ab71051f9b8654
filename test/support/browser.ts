// The console in real Chromium. With SCREENSHOTS set to a folder, each page that is inspected is saved there.
import { join } from "node:path";
import axe from "axe-core";
import { chromium } from "playwright-core";
import { expect } from "vitest";
import { CHROMIUM } from "./clients.ts";

/** `errors` gathers what the page logs or throws. */
export async function openBrowser() {
  const browser = await chromium.launch({
    executablePath: CHROMIUM,
    args: ["--disable-gpu", "--disable-quic"],
  });
  const context = await browser.newContext({
    viewport: { width: 1360, height: 860 },
    permissions: ["clipboard-read", "clipboard-write"],
  });
  const page = await context.newPage();
  const errors = [];
  page.setDefaultTimeout(20_000);
  page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
  page.on("pageerror", (error) => errors.push(error.message));
  page.on("dialog", (dialog) => void dialog.accept());
  return { browser, page, errors };
}

/** Each theme at a desk, and one on a phone. */
export async function inspect(page, name) {
  await expect.poll(() => page.locator(".loading").count()).toBe(0);
  await page.evaluate(`window.axe ?? void (() => { ${axe.source} })()`);
  for (const [colorScheme, width] of [
    ["light", 375],
    ["dark", 1360],
    ["light", 1360],
  ]) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 860 });
    if (process.env.SCREENSHOTS)
      await page.screenshot({
        path: join(process.env.SCREENSHOTS, `${name}-${colorScheme}-${width}.png`),
        fullPage: true,
      });
    expect(await page.evaluate("document.documentElement.scrollWidth"), name).toBeLessThanOrEqual(width);
    if (width === 375) {
      const cut = await page
        .locator(".scroll:has(table)")
        .evaluateAll((boxes) =>
          boxes.filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.textContent),
        );
      expect(cut, `${name}: tables that a phone shows only a part of`).toEqual([]);
      continue;
    }
    const { violations } = await page.evaluate("axe.run({ resultTypes: ['violations'], preload: false })");
    const serious = violations.filter(({ impact }) => impact === "serious" || impact === "critical");
    expect(serious.map(({ id, nodes }) => `${name}, ${colorScheme}: ${id} in ${nodes[0].html}`)).toEqual([]);
  }
}
