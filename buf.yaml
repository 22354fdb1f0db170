version: v2
modules:
  - path: proto
lint:
  use: [STANDARD]
  ignore: [proto/dapr, proto/grpc]
breaking:
  use: [WIRE_JSON]
