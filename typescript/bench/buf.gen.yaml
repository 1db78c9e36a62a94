version: v2
plugins:
  - local: protoc-gen-es
    out: build/bench
    opt: target=js
