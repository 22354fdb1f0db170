version: v2
modules:
  - path: proto
lint:
  use: [STANDARD]
  ignore: [proto/dapr]
breaking:
  use: [WIRE_JSON]
