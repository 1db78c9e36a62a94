package gentest

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/wire"
)

// fold makes a name in a schema equal to its name in Go.
func fold(name string) string { return strings.ToLower(strings.ReplaceAll(name, "_", "")) }

func isOpt(t reflect.Type) bool { return strings.HasPrefix(t.Name(), "Opt[") }

func isWrapper(t reflect.Type) bool { return t.NumField() == 1 && t.Field(0).Anonymous }

func isUnion(t reflect.Type) bool {
	return t.NumField() == 1 && t.Field(0).Type.Kind() == reflect.Interface
}

func isUnknown(t reflect.Type) bool {
	return strings.Contains(t.Name(), "Unknown") && !reflect.PointerTo(t).Implements(reflect.TypeFor[wire.Record]())
}

func (s *Suite) isDeprecated(t reflect.Type, field string) bool {
	return slices.Contains(s.deprecated[t], fold(field))
}

// filler makes a random value, which stops growing when its budget is spent.
type filler struct {
	*Suite
	*rand.Rand
	budget int
}

// unusedDiscriminator is one that no test schema gives a branch.
const unusedDiscriminator = 254

func (f *filler) fill(v reflect.Value) {
	f.budget--
	switch {
	case v.CanInt():
		v.SetInt(int64(f.Uint64()))
	case v.CanUint():
		v.SetUint(f.Uint64())
	case v.CanFloat():
		v.SetFloat(f.NormFloat64())
	}
	switch v.Kind() {
	case reflect.Bool:
		v.SetBool(f.IntN(2) == 0)
	case reflect.String:
		v.SetString(string([]rune("aé\x00世界 and some longer text")[:f.IntN(20)]))
	case reflect.Slice:
		n := 0
		if f.budget > 0 {
			n = [...]int{0, 1, 2, 3, 17}[f.IntN(5)]
		}
		v.Set(reflect.MakeSlice(v.Type(), n, n))
		fallthrough
	case reflect.Array:
		f.fillElements(v)
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		f.fill(v.Elem())
	case reflect.Interface:
		f.fillBranch(v)
	case reflect.Struct:
		f.fillStruct(v)
	}
}

func (f *filler) fillElements(v reflect.Value) {
	alike := f.IntN(3) == 0 // which makes a uniform batch
	for i := range v.Len() {
		if i > 0 && alike {
			v.Index(i).Set(v.Index(0))
		} else {
			f.fill(v.Index(i))
		}
	}
}

func (f *filler) fillBranch(v reflect.Value) {
	if f.branches[v.Type()] == nil {
		f.branches[v.Type()] = slices.DeleteFunc(slices.Clone(f.types), func(t reflect.Type) bool { return !t.Implements(v.Type()) })
	}
	branches := f.branches[v.Type()]
	if f.budget <= 0 {
		branches = slices.DeleteFunc(slices.Clone(branches), func(t reflect.Type) bool { return !isUnknown(t.Elem()) })
	}
	branch := reflect.New(branches[f.IntN(len(branches))].Elem())
	f.fill(branch.Elem())
	if isUnknown(branch.Type().Elem()) {
		branch.Elem().FieldByName("Discriminator").SetUint(unusedDiscriminator)
	}
	v.Set(branch)
}

func (f *filler) fillStruct(v reflect.Value) {
	switch p := v.Addr().Interface().(type) {
	case *wire.Timestamp:
		*p = wire.Timestamp{Seconds: int64(f.Uint64()), Nanos: f.Int32N(1e9), OffsetMillis: f.Int32N(2e7) - 1e7}
		return
	case *wire.Duration:
		*p = wire.NewDuration(time.Duration(f.Uint64()))
		return
	}
	if isOpt(v.Type()) {
		v.FieldByName("Set").SetBool(true)
		f.fill(v.FieldByName("Value"))
		return
	}
	_, isMessage := f.deprecated[v.Type()]
	for field, value := range v.Fields() {
		if !isMessage || !f.isDeprecated(v.Type(), field.Name) && f.budget > 0 && f.IntN(4) > 0 {
			f.fill(value)
		}
	}
}
