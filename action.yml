name: edgecas
description: Connects the job's build tools to an edgecas deployment, and stands in for actions/cache.

inputs:
  url:
    description: The deployment. By default EDGECAS_URL, which an earlier use of this action sets.
  namespace:
    description: By default EDGECAS_NAMESPACE, or else "default".
  token:
    description: By default EDGECAS_TOKEN, or else the job's identity, which needs the permission "id-token write".
  remote-execution:
    description: Whether Bazel and recc run their actions on the deployment, and do not only cache them.
    default: "false"
  build-events:
    description: Whether Bazel sends its results and its log. By default it does, unless a .bazelrc has --bes_backend.
  path:
    description: Files, folders and patterns to restore now and to save when the job ends, one to a line.
  key:
    description: The key to restore and save them under.
  restore-keys:
    description: Prefixes of other keys to restore from, one to a line, the best first.
  fail-on-cache-miss:
    description: Whether the step fails if nothing is restored.
    default: "false"
  lookup-only:
    description: Whether to find the entry without restoring it.
    default: "false"
  job-status:
    description: Leave this as it is. It tells the last step whether the job has succeeded.
    default: ${{ job.status }}
  job-id:
    description: Leave this as it is. It links the job's builds to its page.
    default: ${{ job.check_run_id }}

outputs:
  cache-hit:
    description: '"true" if the key itself was found, "false" if another was, and empty after a miss.'
  cache-matched-key:
    description: The key that was found.

runs:
  using: node24
  main: action/main.js
  post: action/post.js
  # The proxy is stopped in good order whatever has happened, so that a failed build has its record too.
  post-if: always()

branding:
  icon: archive
  color: orange
