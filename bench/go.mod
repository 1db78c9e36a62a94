module github.com/tensorbop/tensorbop/bench

go 1.26.0

require (
	github.com/tensorbop/tensorbop v0.0.0-00010101000000-000000000000
	github.com/stretchr/testify v1.12.1
	github.com/tphakala/simd v1.16.0
	github.com/x448/float16 v0.8.4
)

require (
	github.com/klauspost/cpuid/v2 v2.4.2 // indirect
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/sys v0.51.0 // indirect
)

replace github.com/tensorbop/tensorbop => ..
