// Package fb holds the workloads in FlatBuffers.
package fb

//go:generate flatc --go --gen-object-api --gen-onefile --go-namespace fb workloads.fbs
//go:generate gofmt -w workloads_generated.go
