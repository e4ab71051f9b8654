import type { ComponentChildren, JSX } from "preact";
import { useState } from "preact/hooks";
import type { NamespaceSettings } from "../../model/schemas/access.ts";
import { formatSize, parseSize } from "../../model/units.ts";
import { useLoad } from "../loading.ts";
import { Action, Field, type Fields, Form } from "../parts/forms.tsx";
import { Card, Page } from "../parts/layout.tsx";
import { Loaded } from "../parts/states.tsx";
import { Badge } from "../parts/values.tsx";
import type { Place } from "../place.ts";
import { useSession } from "../session.ts";

const DAY_SECONDS = 24 * 3600;

export function Settings({ namespace }: Place): JSX.Element {
  const { admin } = useSession();
  const settings = useLoad(() => admin.settings(), []);
  const setPublic = (isPublic: boolean) => () => admin.settings({ public: isPublic }).then(settings.reload);
  return (
    <Page
      title="Settings"
      about={`Of the namespace "${namespace}". A change holds everywhere within 30 seconds.`}
    >
      <Loaded of={settings}>
        {(value) => (
          <>
            <Card
              title="Who may read"
              tools={
                value.public ? (
                  <Action label="Make private" task={setPublic(false)} />
                ) : (
                  <Action
                    label="Make public"
                    confirm={`Let anybody read all of "${namespace}", with no token?`}
                    task={setPublic(true)}
                  />
                )
              }
            >
              <p class="body">
                <Badge state={value.public ? "public" : "private"} />{" "}
                {value.public ? "Anybody may read" : "Only its tokens and trusted jobs may read"} its files,
                packages and cache entries, and the commands and logs of its builds and executions.
              </p>
            </Card>
            <Card title="What is kept">
              <Keeping {...value} />
            </Card>
          </>
        )}
      </Loaded>
    </Page>
  );
}

function Keeping({ retentionSeconds, quotaBytes }: NamespaceSettings): ComponentChildren {
  const { admin } = useSession();
  const [saved, setSaved] = useState(false);
  const quota = quotaBytes === null ? "" : formatSize(quotaBytes);
  const save = async (field: Fields): Promise<void> => {
    setSaved(false);
    await admin.settings({
      retentionSeconds: Math.round(Number(field("days")) * DAY_SECONDS),
      // The size that is shown is rounded.
      quotaBytes:
        field("quota") === quota ? quotaBytes : field("quota") === "" ? null : parseSize(field("quota")),
    });
    setSaved(true);
  };
  return (
    <>
      <Form submit="Save" keeps onSubmit={save}>
        <Field
          label="Days to keep builds and unused data"
          name="days"
          type="number"
          step="any"
          defaultValue={String(retentionSeconds / DAY_SECONDS)}
          required
        />
        <Field label="Quota" name="quota" defaultValue={quota} placeholder="None, or like 500G" />
      </Form>
      {saved && (
        <p class="notice" role="status">
          Saved.
        </p>
      )}
    </>
  );
}
