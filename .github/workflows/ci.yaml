name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-24.04
    container:
      image: python:3.11-bookworm
      options: --privileged  # the packet tests make network namespaces
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with: {fetch-depth: 0}  # the tests run release 1.0 from the history
      - run: .ci/run
