name: Release
on:
  push: {tags: ["v*"]}
permissions: {contents: read}
jobs:
  test:
    uses: ./.github/workflows/test.yml
  release:
    needs: test
    runs-on: ubuntu-24.04
    permissions: {contents: write}
    steps:
      - uses: actions/checkout@v4
      - uses: ./.github/actions/toolchain
      - name: The tag is the chart's version
        run: 'grep -qxF "appVersion: ${GITHUB_REF_NAME#v}" charts/postern/Chart.yaml'
      - run: make dist
      - run: gh release create "$GITHUB_REF_NAME" dist/* --generate-notes --verify-tag
        env:
          GH_TOKEN: ${{ github.token }}
