# This workflow has been checked with actionlint, and has not run yet.
name: Test and package

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, windows-2022, macos-14]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install the libraries that Blender links to
        if: runner.os == 'Linux'
        run: |
          sudo apt-get update -qq
          sudo apt-get install -y -qq libx11-6 libxi6 libxrender1 libxfixes3 libxxf86vm1 \
            libxkbcommon0 libsm6 libgl1 libegl1
      - name: Lint
        if: runner.os == 'Linux'
        run: python scripts/run.py lint
      # With CI set, a test fails if it lacks the test data, which may not be redistributed.
      - name: Test
        shell: bash
        run: CI='' python scripts/run.py test -q

  package:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install the libraries that Blender links to
        run: |
          sudo apt-get update -qq
          sudo apt-get install -y -qq libx11-6 libxi6 libxrender1 libxfixes3 libxxf86vm1 \
            libxkbcommon0 libsm6 libgl1 libegl1
      - name: Build every system's zips
        run: python scripts/run.py package
      - uses: actions/upload-artifact@v4
        with:
          name: zips
          path: dist
          compression-level: 0
