package gentest

import (
	"fmt"
	"reflect"

	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
)

// inner passes through pointers, options and the wrappers of branches.
func inner(v reflect.Value) reflect.Value {
	switch {
	case v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface:
		return inner(v.Elem())
	case v.Kind() == reflect.Struct && (isOpt(v.Type()) || isWrapper(v.Type())):
		return inner(v.Field(0))
	}
	return v
}

func within(place any, err error) error {
	if err != nil {
		return fmt.Errorf("%v: %w", place, err)
	}
	return nil
}

// equal compares single values, whose types may differ in name. A NaN equals a NaN.
func equal(got, want reflect.Value) error {
	if got.Type() == want.Type() && got.Equal(want) {
		return nil
	}
	if !want.CanConvert(got.Type()) || want.Type().Size() != got.Type().Size() ||
		fmt.Sprintf("%#v", got) != fmt.Sprintf("%#v", want.Convert(got.Type())) {
		return fmt.Errorf("%#v is not %#v", got, want)
	}
	return nil
}

func elements(got, want reflect.Value, compare func(got, want reflect.Value) error) error {
	if got.Len() != want.Len() {
		return fmt.Errorf("%d elements, not %d", got.Len(), want.Len())
	}
	for i := range got.Len() {
		if err := compare(got.Index(i), want.Index(i)); err != nil {
			return within(i, err)
		}
	}
	return nil
}

// agree compares a generated value with the one that schema.Codec decoded.
func agree(v reflect.Value, dynamic any) error {
	v = inner(v)
	switch d := dynamic.(type) {
	case wire.Map[string, any]:
		return agreeOnFields(v, d)
	case wire.Entry[any, any]:
		if err := agree(v.Field(0), d.Key); err != nil {
			return err
		}
		return agree(v.Field(1), d.Value)
	case schema.Union:
		if branch := inner(v.Field(0)); isUnknown(branch.Type()) {
			if err := agree(branch.FieldByName("Discriminator"), d.Discriminator); err != nil {
				return err
			}
			return agree(branch.FieldByName("Data"), d.Value)
		}
		if name := v.Field(0).Elem().Type().Elem().Name(); fold(name) != fold(v.Type().Name()+d.Name) {
			return fmt.Errorf("%s is not the branch %s", name, d.Name)
		}
		return within(d.Name, agree(v.Field(0), d.Value))
	}
	if d := reflect.ValueOf(dynamic); d.Kind() == reflect.Slice {
		return elements(v, d, func(v, d reflect.Value) error { return agree(v, d.Interface()) })
	}
	return equal(v, reflect.ValueOf(dynamic))
}

func agreeOnFields(v reflect.Value, fields wire.Map[string, any]) error {
	rest := map[string]any{}
	for name, value := range fields.All() {
		rest[fold(name)] = value
	}
	for field, value := range v.Fields() {
		dynamic, present := rest[fold(field.Name)]
		delete(rest, fold(field.Name))
		optional := isOpt(field.Type) || value.Kind() == reflect.Pointer || value.Kind() == reflect.Slice
		if absent := optional && value.IsZero(); absent == present {
			return fmt.Errorf("only one has the field %s", field.Name)
		}
		if present {
			if err := agree(value, dynamic); err != nil {
				return within(field.Name, err)
			}
		}
	}
	if len(rest) > 0 {
		return fmt.Errorf("%s lacks %v", v.Type(), rest)
	}
	return nil
}

// received compares what a reader got with what another version sent.
func (s *Suite) received(got, sent reflect.Value) error {
	if optional := got.Kind() == reflect.Pointer || got.Kind() == reflect.Slice || isOpt(got.Type()); optional {
		if got.IsZero() != sent.IsZero() {
			return fmt.Errorf("only one of %v and %v is present", got, sent)
		} else if got.IsZero() {
			return nil
		}
	}
	switch got, sent = inner(got), inner(sent); {
	case got.Kind() == reflect.Slice || got.Kind() == reflect.Array:
		return elements(got, sent, s.received)
	case got.Kind() != reflect.Struct:
		return equal(got, sent)
	case isUnion(got.Type()):
		return s.receivedBranch(got.Field(0).Elem(), sent.Field(0).Elem())
	}
	for field, value := range got.Fields() {
		other := sent.FieldByName(field.Name)
		if !other.IsValid() || s.isDeprecated(got.Type(), field.Name) {
			other = reflect.Zero(field.Type)
		}
		if err := s.received(value, other); err != nil {
			return within(field.Name, err)
		}
	}
	return nil
}

func (s *Suite) receivedBranch(got, sent reflect.Value) error {
	gotType, sentType := got.Type().Elem(), sent.Type().Elem()
	if gotType.Name() == sentType.Name() {
		return s.received(got, sent)
	}
	for _, t := range s.types {
		if !isUnknown(gotType) || t.Elem().PkgPath() == gotType.PkgPath() && t.Elem().Name() == sentType.Name() {
			return fmt.Errorf("the branch %s came as %s", sentType, gotType)
		}
	}
	// The reader lacks the branch, and must have kept its bytes.
	want, err := wire.Marshal(sent.Interface().(wire.Record))
	if err != nil {
		return err
	}
	return elements(got.Elem().FieldByName("Data"), reflect.ValueOf(want), equal)
}
