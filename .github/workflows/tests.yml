# This workflow has not been run yet. `.ci/run` is the check that every change has passed.
name: Tests

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  readme:
    name: The README's commands (${{ matrix.os }}, Python ${{ matrix.python }})
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        # These resolve to PyMC 5 and PyMC 6.
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - if: runner.os != 'Windows'
        run: |
          make demo
          make test
      - if: runner.os == 'Windows'
        shell: cmd
        run: |
          python -m venv .venv || exit /b 1
          call .venv\Scripts\activate
          pip install -e ".[test]" || exit /b 1
          bayes2sre demo || exit /b 1
          pytest -n 2 -m "not long and not study"
      - name: The README's script and its report
        run: ${{ runner.os == 'Windows' && '.venv/Scripts/python' || '.venv/bin/python' }} -m pytest tests/test_examples.py -k readme
        shell: bash

  studies:
    name: The long tests and studies
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 240
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make docs
      - run: .venv/bin/pip install --editable '.[jax]'
      - name: Fetch the public data
        run: make data
        # The tests that need a file which could not be fetched are skipped.
        continue-on-error: true
      - run: make test test-long test-studies --keep-going
