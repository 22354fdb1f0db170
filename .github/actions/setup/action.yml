name: Set up
description: Installs what .ci/install-tools needs. The runner has Rust and Maven already.
runs:
  using: composite
  steps:
    # The oldest that the package supports. npm ci brings the one that runs the source.
    - uses: actions/setup-node@v4
      with: { node-version: 20, cache: npm }
    - uses: actions/setup-python@v5
      with: { python-version: '3.11' }
    - uses: actions/setup-go@v5
      with: { go-version: stable, cache-dependency-path: '**/go.sum' }
    - uses: actions/setup-java@v4
      with: { distribution: temurin, java-version: 17 }
    - uses: mamba-org/setup-micromamba@v2
      with: { init-shell: none, micromamba-binary-path: '${{ runner.temp }}/micromamba/micromamba' }
    - run: echo "$RUNNER_TEMP/micromamba" >>"$GITHUB_PATH"
      shell: bash
