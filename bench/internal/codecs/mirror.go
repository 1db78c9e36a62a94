package codecs

import (
	"reflect"
	"strings"

	"github.com/tensorbop/tensorbop/bench/internal/codecs/fb"
	"github.com/tensorbop/tensorbop/bench/internal/codecs/pb"
	"github.com/tensorbop/tensorbop/bench/internal/codecs/plain"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/testing/workloads"
	"github.com/tensorbop/tensorbop/wire"
)

// twins holds an empty record of each rival's type for one of ours.
type twins struct {
	pb    protoRecord
	fb    flatRecord
	plain plainRecord
}

func twinsOf(r wire.Record) twins {
	switch r.(type) {
	case *workloads.Person:
		return twins{&pb.Person{}, &fb.PersonT{}, &plain.Person{}}
	case *workloads.Order:
		return twins{&pb.Order{}, &fb.OrderT{}, &plain.Order{}}
	case *workloads.Event:
		return twins{&pb.Event{}, &fb.EventT{}, &plain.Event{}}
	case *workloads.TreeNode:
		return twins{&pb.TreeNode{}, &fb.TreeNodeT{}, &plain.TreeNode{}}
	case *workloads.JsonValue:
		return twins{&pb.JsonValue{}, &fb.JsonValueT{}, &plain.JsonValue{}}
	case *workloads.Document:
		return twins{&pb.Document{}, &fb.DocumentT{}, &plain.Document{}}
	case *workloads.ChunkedText:
		return twins{&pb.ChunkedText{}, &fb.ChunkedTextT{}, &plain.ChunkedText{}}
	case *workloads.EmbeddingBF16:
		return twins{&pb.EmbeddingBF16{}, &fb.EmbeddingBF16T{}, &plain.EmbeddingBF16{}}
	case *workloads.EmbeddingBatch:
		return twins{&pb.EmbeddingBatch{}, &fb.EmbeddingBatchT{}, &plain.EmbeddingBatch{}}
	case *workloads.LLMStreamChunk:
		return twins{&pb.LLMStreamChunk{}, &fb.LLMStreamChunkT{}, &plain.LLMStreamChunk{}}
	case *workloads.TensorShard:
		return twins{&pb.TensorShard{}, &fb.TensorShardT{}, &plain.TensorShard{}}
	case *workloads.InferenceResponse:
		return twins{&pb.InferenceResponse{}, &fb.InferenceResponseT{}, &plain.InferenceResponse{}}
	}
	panic("no rival has this type")
}

// mirror fills a rival's record from ours, field by field.
func mirror[T any](twin T, r wire.Record) T {
	assign(reflect.ValueOf(twin).Elem(), reflect.ValueOf(r).Elem())
	return twin
}

// assign panics if dst has no place for a part of src.
func assign(dst, src reflect.Value) {
	switch v := src.Interface().(type) {
	case wire.UUID:
		src = reflect.ValueOf(v[:])
	case []wire.BFloat16:
		src = reflect.ValueOf(cast.Bytes(v))
	case wire.Opt[string], wire.Opt[int32]:
		src = src.FieldByName("Value")
	case workloads.JsonValue:
		src = reflect.ValueOf(flatten(v))
	}
	if dst.Kind() == reflect.Pointer {
		dst.Set(reflect.New(dst.Type().Elem()))
		dst = dst.Elem()
	}
	switch {
	case src.CanConvert(dst.Type()):
		dst.Set(src.Convert(dst.Type()))
	case src.Kind() == reflect.Struct:
		for field, value := range src.Fields() {
			assign(dst.FieldByNameFunc(func(name string) bool { return strings.EqualFold(name, field.Name) }), value)
		}
	case src.Len() > 0:
		dst.Set(reflect.MakeSlice(dst.Type(), src.Len(), src.Len()))
		for i := range src.Len() {
			assign(dst.Index(i), src.Index(i))
		}
	}
}

// flatJSON is a JSON value as the rivals hold it.
type flatJSON struct {
	Kind   uint32
	Flag   bool
	Number float64
	Text   string
	Values []workloads.JsonValue
	Fields wire.Map[string, workloads.JsonValue]
}

func flatten(v workloads.JsonValue) flatJSON {
	switch b := v.Branch.(type) {
	case *workloads.JsonValueBool:
		return flatJSON{Kind: 1, Flag: b.Value.Value}
	case *workloads.JsonValueNumber:
		return flatJSON{Kind: 2, Number: b.Value.Value}
	case *workloads.JsonValueString:
		return flatJSON{Kind: 3, Text: b.Value.Value}
	case *workloads.JsonValueList:
		return flatJSON{Kind: 4, Values: b.Values}
	case *workloads.JsonValueObject:
		return flatJSON{Kind: 5, Fields: b.Fields}
	}
	return flatJSON{}
}
