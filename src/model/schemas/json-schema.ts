/** Our schemas as JSON Schema, for OpenAPI and for editors. */
import * as z from "zod";
import { graphFile } from "./graph.ts";
import { listFile, lockFile } from "./lock.ts";

export const FILE_SCHEMAS = { graph: graphFile, list: listFile, lock: lockFile };

/** Editors know draft 7 best. */
export function fileSchemaOf(kind: keyof typeof FILE_SCHEMAS): object {
  return {
    $schema: "http://json-schema.org/draft-07/schema#",
    title: `edgecas ${kind}`,
    allowComments: true,
    allowTrailingCommas: true,
    ...schemaOf(FILE_SCHEMAS[kind]),
  };
}

export function schemaOf(schema: z.ZodType): z.core.JSONSchema.BaseSchema {
  const { $schema: _, ...described } = z.toJSONSchema(schema, {
    io: "input",
    unrepresentable: "any",
    // `listOf` checks a list's length first, and pipes it to the schema of its items.
    override({ zodSchema, jsonSchema }) {
      if (zodSchema instanceof z.ZodPipe && zodSchema.out instanceof z.ZodArray)
        jsonSchema.items = schemaOf(zodSchema.out.element as z.ZodType);
    },
  });
  return described;
}
