# Builds one abi3 wheel for each platform, and tests it. Nothing is published.
#
# This workflow has been checked with actionlint but never run. The package has been built and tested only on Linux.
name: Wheels

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  wheel:
    name: ${{ matrix.runner }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 180
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, windows-2025]
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: PyO3/maturin-action@v1
        with:
          maturin-version: v1.16.0
          rust-toolchain: "1.95"
          manylinux: "2_28"
          args: --profile dist --strip --out dist
      - name: Test the wheel with no other package
        run: |
          pip install dist/*.whl "$(grep ^pytest python/requirements-dev.txt)"
          pytest
      - name: Test it with pandas, Polars and pyarrow
        run: |
          pip install -r python/requirements-dev.txt
          pytest
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.runner }}
          path: dist/*.whl
          if-no-files-found: error
