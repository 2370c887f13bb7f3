name: Release
on:
  push: {tags: ["v*"]}
permissions: {contents: read}
defaults:
  run: {shell: bash}
jobs:
  test:
    uses: ./.github/workflows/test.yml

  names:
    runs-on: ubuntu-24.04
    outputs:
      version: ${{ steps.names.outputs.version }}
      registry: ${{ steps.names.outputs.registry }}
    steps:
      - uses: actions/checkout@v4
      - name: The tag is the chart's version
        run: 'grep -qxF "appVersion: ${GITHUB_REF_NAME#v}" charts/postern/Chart.yaml'
      - id: names
        run: |
          echo "version=${GITHUB_REF_NAME#v}" >>"$GITHUB_OUTPUT"
          echo "registry=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}" >>"$GITHUB_OUTPUT"

  cli:
    needs: names
    strategy:
      matrix:
        include:
          # These two are static, so they run with any C library.
          - {runner: ubuntu-24.04, target: x86_64-unknown-linux-musl}
          - {runner: ubuntu-24.04-arm, target: aarch64-unknown-linux-musl}
          - {runner: macos-15, target: aarch64-apple-darwin}
          - {runner: macos-15, target: x86_64-apple-darwin}
          - {runner: windows-2025, target: x86_64-pc-windows-msvc}
    runs-on: ${{ matrix.runner }}
    env:
      CARGO_BUILD_TARGET: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal --target "$CARGO_BUILD_TARGET" && rustup default 1.95
      - if: runner.os == 'Linux'
        run: |
          sudo apt-get update && sudo apt-get install -y musl-tools
          echo "CC_${CARGO_BUILD_TARGET//-/_}=musl-gcc" >>"$GITHUB_ENV"
      - run: cargo build --locked --release --package postern-cli
      - run: scripts/pack-cli.sh dist
      - uses: actions/upload-artifact@v4
        with: {name: "cli-${{ matrix.target }}", path: dist}

  image:
    needs: [names, test]
    strategy:
      matrix:
        include:
          - {runner: ubuntu-24.04, architecture: amd64}
          - {runner: ubuntu-24.04-arm, architecture: arm64}
    runs-on: ${{ matrix.runner }}
    permissions: {contents: read, packages: write}
    env:
      TAG: ${{ needs.names.outputs.registry }}/postern:${{ needs.names.outputs.version }}-${{ matrix.architecture }}
    steps:
      - uses: actions/checkout@v4
      - run: docker build --tag "$TAG" --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
      - run: for program in postern postern-{operator,node,authz}; do docker run --rm "$TAG" "$program" --help; done
      - run: docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN" && docker push "$TAG"
        env:
          TOKEN: ${{ github.token }}

  publish:
    needs: [names, cli, image]
    runs-on: ubuntu-24.04
    permissions: {contents: write, packages: write}
    env:
      GH_TOKEN: ${{ github.token }}
      IMAGE: ${{ needs.names.outputs.registry }}/postern
      CHARTS: oci://${{ needs.names.outputs.registry }}/charts
      VERSION: ${{ needs.names.outputs.version }}
    steps:
      - uses: actions/checkout@v4
      - uses: ./.github/actions/toolchain
      - uses: actions/download-artifact@v4
        with: {pattern: cli-*, path: dist, merge-multiple: true}
      - run: scripts/dist.sh dist chart manifests sbom
      - name: Publish the image for both architectures, and the chart
        run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker buildx imagetools create --tag "$IMAGE:$VERSION" "$IMAGE:$VERSION"-{amd64,arm64}
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm push "dist/postern-$VERSION.tgz" "$CHARTS"
      - run: gh release create "$GITHUB_REF_NAME" dist/* --generate-notes --verify-tag
