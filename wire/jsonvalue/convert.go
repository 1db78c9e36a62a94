package jsonvalue

import (
	"fmt"

	"github.com/tensorbop/tensorbop/wire"
)

// New converts what encoding/json decodes into an empty interface: nil, a bool,
// a float64, a string, a []any or a map[string]any, whose keys it sorts.
func New(v any) (Value, error) {
	switch v := v.(type) {
	case nil:
		return Value{&ValueNull{}}, nil
	case bool:
		return Value{&ValueBool{Value: wire.Some(v)}}, nil
	case float64:
		return Value{&ValueNumber{Value: wire.Some(v)}}, nil
	case string:
		return Value{&ValueString{Value: wire.Some(v)}}, nil
	case []any:
		values := make([]Value, len(v))
		for i := range v {
			var err error
			if values[i], err = New(v[i]); err != nil {
				return Value{}, err
			}
		}
		return Value{&ValueList{Values: values}}, nil
	case map[string]any:
		fields := make(wire.Map[string, Value], 0, len(v))
		for _, entry := range wire.MapOf(v) {
			value, err := New(entry.Value)
			if err != nil {
				return Value{}, err
			}
			fields = append(fields, wire.Entry[string, Value]{Key: entry.Key, Value: value})
		}
		return Value{&ValueMap{Fields: fields}}, nil
	}
	return Value{}, fmt.Errorf("jsonvalue: a %T is not a JSON value", v)
}

// Interface is the reverse of [New]. An unknown branch gives nil. Strings that
// are views remain views, which live as long as the input that r was decoded from.
func (r *Value) Interface() any {
	switch v := r.Branch.(type) {
	case *ValueBool:
		return v.Value.Value
	case *ValueNumber:
		return v.Value.Value
	case *ValueString:
		return v.Value.Value
	case *ValueList:
		values := make([]any, len(v.Values))
		for i := range values {
			values[i] = v.Values[i].Interface()
		}
		return values
	case *ValueMap:
		fields := make(map[string]any, len(v.Fields))
		for _, entry := range v.Fields {
			fields[entry.Key] = entry.Value.Interface()
		}
		return fields
	}
	return nil
}
