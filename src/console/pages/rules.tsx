import type { JSX } from "preact";
import { GITHUB_ISSUER } from "../../model/access/roles.ts";
import type { TrustRule } from "../../model/schemas/access.ts";
import { useLoad } from "../loading.ts";
import { Action, Choice, Field, type Fields, Form } from "../parts/forms.tsx";
import { Card, Page } from "../parts/layout.tsx";
import { Loaded } from "../parts/states.tsx";
import { Table } from "../parts/table.tsx";
import { describeRole } from "../parts/values.tsx";
import { useSession } from "../session.ts";

export function Rules(): JSX.Element {
  const { admin } = useSession();
  const rules = useLoad(() => admin.rules(), []);
  const add = (field: Fields): Promise<void> =>
    admin
      .addRule({
        issuer: field("issuer"),
        audience: field("audience"),
        claims: claimsIn(field("claims")),
        role: field("role") as TrustRule["role"],
        scope: field("scope"),
        fallback: field("fallback") || undefined,
      })
      .then(rules.reload);
  return (
    <Page
      title="Trust rules"
      about="A CI job whose OIDC token fits a rule gets that rule's role, with no secret."
    >
      <Card title="New rule">
        <Form submit="Add rule" onSubmit={add}>
          <Field label="Issuer" name="issuer" defaultValue={GITHUB_ISSUER} required />
          <Field label="Audience" name="audience" defaultValue={location.origin} required />
          <Field
            label="Claims"
            name="claims"
            placeholder="repository=acme/app ref=refs/heads/main"
            required
          />
          <Choice label="Role" name="role" of={["read", "write", "execute", "admin"]} />
          <Field label="Scope" name="scope" placeholder="The main one, or like {ref}" />
          <Field label="Falls back to" name="fallback" placeholder="No other, or like {base_ref}" />
        </Form>
      </Card>
      <Card>
        <Loaded of={rules}>
          {(rows) => (
            <Table
              rows={rows}
              empty="This namespace trusts no issuer."
              columns={[
                ["Issuer", ({ issuer }) => issuer.replace("https://", "")],
                [
                  "Claims",
                  ({ claims }) => (
                    <code>
                      {Object.entries(claims)
                        .flatMap(([name, patterns]) => patterns.map((pattern) => `${name}=${pattern}`))
                        .join(" ")}
                    </code>
                  ),
                  "wide",
                ],
                ["Audience", ({ audience }) => audience],
                ["Role", describeRole],
                [
                  "Remove",
                  ({ id }) => (
                    <Action
                      label="Remove"
                      confirm="Remove this rule?"
                      task={() => admin.removeRule(id).then(rules.reload)}
                    />
                  ),
                  "actions",
                ],
              ]}
            />
          )}
        </Loaded>
      </Card>
    </Page>
  );
}

/** A claim that is named twice may fit either pattern. */
function claimsIn(text: string): Record<string, string[]> {
  const claims = new Map<string, string[]>();
  for (const word of text.split(/\s+/)) {
    const [, name, pattern = ""] = /^([^=]+)=(.+)$/.exec(word) ?? [];
    if (name === undefined) throw new Error(`write each claim as NAME=PATTERN, which "${word}" is not`);
    claims.set(name, [...(claims.get(name) ?? []), pattern]);
  }
  return Object.fromEntries(claims);
}
