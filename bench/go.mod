module github.com/tensorbop/tensorbop/bench

go 1.26.0

require (
	github.com/bytedance/sonic v1.16.0
	github.com/google/flatbuffers v26.12.11+incompatible
	github.com/planetscale/vtprotobuf v0.6.0
	github.com/redis/go-redis/v9 v9.24.0
	github.com/tensorbop/tensorbop v0.0.0-00010101000000-000000000000
	github.com/stretchr/testify v1.12.1
	github.com/tinylib/msgp v1.6.5
	github.com/tphakala/simd v1.16.0
	github.com/x448/float16 v0.8.4
	go.etcd.io/bbolt v1.5.1
	google.golang.org/protobuf v1.36.12
)

require (
	github.com/bytedance/gopkg v0.1.3 // indirect
	github.com/bytedance/sonic/loader v0.5.3 // indirect
	github.com/cespare/xxhash/v2 v2.3.0 // indirect
	github.com/cloudwego/base64x v0.1.6 // indirect
	github.com/klauspost/compress v1.20.5 // indirect
	github.com/klauspost/cpuid/v2 v2.4.2 // indirect
	github.com/philhofer/fwd v1.2.0 // indirect
	github.com/twitchyliquid64/golang-asm v0.15.1 // indirect
	github.com/zeebo/xxh3 v1.1.0 // indirect
	go.uber.org/atomic v1.12.0 // indirect
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/arch v0.30.0 // indirect
	golang.org/x/sys v0.51.0 // indirect
)

replace github.com/tensorbop/tensorbop => ..
