import * as z from "zod";

/** What each file that people write begins with. */
export const fileFields = {
  /** For an editor. */
  $schema: z.string().optional(),
  version: z.literal([1, "1"], {
    error: ({ input }) =>
      input === undefined ? 'it is missing; add "version": 1' : "this release reads version 1",
  }),
};
