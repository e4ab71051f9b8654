import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { type Role, ROLES, type TokenView } from "../../model/access/roles.ts";
import { useLoad } from "../loading.ts";
import { Action, Choice, Field, type Fields, Form } from "../parts/forms.tsx";
import { Card, Page } from "../parts/layout.tsx";
import { Loaded } from "../parts/states.tsx";
import { Table } from "../parts/table.tsx";
import { Badge, Copy, describeRole, Time } from "../parts/values.tsx";
import { useSession } from "../session.ts";

export function Tokens(): JSX.Element {
  const { admin } = useSession();
  const tokens = useLoad(() => admin.tokens(), []);
  const [secret, setSecret] = useState("");
  const create = async (field: Fields): Promise<void> => {
    const expiresInSeconds = field("days") === "" ? null : Number(field("days")) * 24 * 3600;
    setSecret(
      (
        await admin.createToken({
          role: field("role") as Role,
          label: field("label"),
          scope: field("scope"),
          fallback: field("fallback"),
          expiresInSeconds,
        })
      ).token,
    );
    tokens.reload();
  };
  return (
    <Page title="Tokens" about="A CI job is safer with a trust rule, which needs no secret.">
      <Card title="New token">
        <Form submit="Create token" onSubmit={create}>
          <Field label="Label" name="label" placeholder="What it is for" />
          <Choice label="Role" name="role" of={Object.keys(ROLES)} />
          <Field label="Scope" name="scope" placeholder="The main one" />
          <Field label="Falls back to" name="fallback" placeholder="No other scope" />
          <Field
            label="Days until it expires"
            name="days"
            type="number"
            min={1}
            defaultValue="90"
            placeholder="Never"
          />
        </Form>
        {secret && (
          <p class="notice" role="status">
            It is shown only this once: <code>{secret}</code> <Copy text={secret} what="the token" />
          </p>
        )}
      </Card>
      <Card>
        <Loaded of={tokens}>
          {(rows) => (
            <Table
              rows={rows}
              empty="This namespace has no tokens."
              columns={[
                ["State", (token) => <Badge state={stateOf(token)} />],
                ["Id", ({ id }) => <code>{id}</code>],
                ["Label", ({ label }) => label, "wide"],
                ["Role", describeRole],
                ["Last used", ({ usedAt }) => <Time at={usedAt} />],
                ["Expires", ({ expiresAt }) => <Time at={expiresAt} />],
                [
                  "Revoke",
                  (token) =>
                    stateOf(token) === "active" && (
                      <Action
                        label="Revoke"
                        confirm={`Revoke ${token.label || token.id}?`}
                        task={() => admin.revokeToken(token.id).then(tokens.reload)}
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

function stateOf({ revokedAt, expiresAt }: TokenView): string {
  return revokedAt !== null ? "revoked" : (expiresAt ?? Infinity) <= Date.now() ? "expired" : "active";
}
