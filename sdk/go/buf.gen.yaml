version: v2
clean: true
managed:
  enabled: true
  override:
    - file_option: go_package
      path: tallylock
      value: tallylock.dev/tallylock/internal/pb
plugins:
  - local: protoc-gen-go
    out: internal/pb
    opt: module=tallylock.dev/tallylock/internal/pb
  - local: protoc-gen-go-grpc
    out: internal/pb
    opt: module=tallylock.dev/tallylock/internal/pb
