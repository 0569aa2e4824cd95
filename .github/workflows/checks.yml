# The checks of .ci/run, spelt out because Windows has no make.
name: Checks

on: [push, pull_request]

permissions:
  contents: read

jobs:
  checks:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    env:
      OPENBLAS_NUM_THREADS: "1"
      PYTHONUTF8: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: A virtual screen
        if: runner.os == 'Linux'
        run: sudo sh .ci/system-packages
      - name: OpenGL without a graphics card
        if: runner.os == 'Windows'
        uses: pyvista/setup-headless-display-action@v3
      - run: python -m pip install --editable ".[test]"
      - run: ruff check .
      - run: ruff format --check .
      - run: mypy
      - run: lint-imports --no-cache
      - run: sphinx-build -W --keep-going -E -q -c docs . build/site
      - name: Tests
        run: >-
          ${{ runner.os == 'Linux' && 'xvfb-run -a -s "-screen 0 1366x768x24"' || '' }}
          python -m pytest --numprocesses 2 --dist loadfile
