name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # pip installs from this clone too
      - uses: actions/setup-python@v5
        with:
          # The last becomes python3. The script finds the newest by itself.
          python-version: |
            3.13
            3.11
      - run: .ci/run
