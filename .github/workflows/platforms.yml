# The commands and the tests on real machines. This workflow passes actionlint, but has not run yet.
name: Platforms

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - name: Install from wheels alone
        run: python -m pip install --only-binary ":all:" .
      - name: Run every command and preset
        run: python .ci/commands.py "$RUNNER_TEMP/commands"
      - name: Solve
        run: python .ci/solves.py | tr -d '\r' > "solves-${{ matrix.os }}-${{ matrix.python }}.txt"
      - uses: actions/upload-artifact@v4
        with:
          name: solves-${{ matrix.os }}-${{ matrix.python }}
          path: solves-*.txt
      - name: Test
        run: |
          python -m pip install -e ".[test]"
          python -m pytest -n auto --slow

  same-labels:
    needs: test
    runs-on: ubuntu-latest
    steps:
      - uses: actions/download-artifact@v5
        with:
          merge-multiple: true
      - name: Compare the solves
        run: diff --from-file solves-ubuntu-latest-3.11.txt solves-*.txt
