name: Toolchain
description: Rust, Go, and the programs that earlier runs have built
runs:
  using: composite
  steps:
    - uses: actions/setup-go@v5
      with: {go-version-file: e2e/tools/kubernetes/go.mod, cache: false}
    - run: rustup toolchain install 1.95 --profile minimal --component clippy,rustfmt && rustup default 1.95
      shell: bash
    - uses: actions/cache@v4
      with:
        path: ~/.cache/postern
        key: ${{ github.job }}-${{ hashFiles('Cargo.lock', 'e2e/tools/*/go.sum', 'scripts/*.sh') }}
        restore-keys: ${{ github.job }}-
