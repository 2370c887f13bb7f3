name: kind
on:
  push: {branches: [main]}
  workflow_dispatch:
permissions: {contents: read}
jobs:
  kind:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: ./.github/actions/toolchain
      - run: sudo -E env "PATH=$PATH" make e2e-kind
      - name: Let the cache be read
        if: always()
        run: sudo chown -R "$USER" ~/.cache
