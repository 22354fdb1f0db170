name: Release

on:
  push:
    tags: ['v*']

permissions:
  contents: read

jobs:
  checks:
    uses: ./.github/workflows/ci.yml

  draft:
    needs: checks
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
        with: { persist-credentials: false }
      - uses: ./.github/actions/setup
      - name: Check that the tag is the version
        run: |
          version=$(node -p "require('./package.json').version")
          if [ "$GITHUB_REF_NAME" != "v$version" ]; then
            echo "the tag is $GITHUB_REF_NAME, and package.json says $version" >&2
            exit 1
          fi
      - run: .ci/install-tools kubernetes && npm ci && npm run release -- --out release
      - uses: docker/setup-buildx-action@v3
      - name: Build the image
        run: |
          image=tallylock-image-${GITHUB_REF_NAME#v}.tar
          docker buildx build --platform linux/amd64,linux/arm64 \
            --tag "tallylock:${GITHUB_REF_NAME#v}" --output "type=oci,dest=release/$image" .
          cd release && sha256sum "$image" >>SHA256SUMS
      - name: Draft the release
        run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --generate-notes release/*
        env:
          GH_TOKEN: ${{ github.token }}
