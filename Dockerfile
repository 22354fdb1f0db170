# One image for the operator and the sidecar: `docker run IMAGE --help`.
ARG NODE_IMAGE=node:24-slim

# What is built is JavaScript, so this stage runs natively for every target platform.
FROM --platform=$BUILDPLATFORM ${NODE_IMAGE} AS build
WORKDIR /source
COPY package.json npm-shrinkwrap.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY . .
RUN node scripts/image.js /image

FROM ${NODE_IMAGE}
LABEL org.opencontainers.image.title="Tallylock" org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /image /
WORKDIR /app
ENV NODE_ENV=production
# Numeric, so that the kubelet can verify runAsNonRoot.
USER 65532:65532
ENTRYPOINT ["node", "/app/dist/cli/main.js"]
CMD ["--help"]
