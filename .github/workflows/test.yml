name: Test
on:
  push: {branches: [main]}
  pull_request:
  workflow_call:
permissions: {contents: read}
jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: ./.github/actions/toolchain
      - run: sudo -E env "PATH=$PATH" .ci/run
        # The guests' kernels are Debian 12's packages, which this runner's apt does not offer.
        env: {GUEST_TESTS: "off"}
      - name: Let the cache and the logs be read
        if: always()
        run: sudo chown -R "$USER" ~/.cache .
      - if: failure()
        uses: actions/upload-artifact@v4
        with: {name: logs, path: .cluster/test/logs, include-hidden-files: true}
  deny:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: ./.github/actions/toolchain
      - run: make deny
