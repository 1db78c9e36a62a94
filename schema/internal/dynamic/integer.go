package dynamic

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// maxExact is the largest integer that every JSON reader takes unchanged.
const maxExact = 1<<53 - 1

// wholeForm admits "1e3" and "2.0", which some writers make of integers, within a bounded size.
var wholeForm = regexp.MustCompile(`^(-?\d{1,64}(\.\d{1,64})?([eE][-+]?\d{1,2})?)$`)

// toInteger returns a Go number, or an integer's JSON, in two's complement, if it fits a type.
func toInteger(v any, kind descriptor.TypeKind) (wire.Uint128, error) {
	if n, ok := smallInteger(v); ok {
		bits := 8 * min(model.Size(kind), 8)
		if model.IsSigned(kind) && n>>(bits-1) != n>>63 || !model.IsSigned(kind) && (n < 0 || n>>bits != 0) {
			return wire.Uint128{}, misfit(v, kind)
		}
		return wire.Uint128{Lo: uint64(n), Hi: uint64(n >> 63)}, nil
	}
	n := bigInteger(v)
	if n == nil {
		return wire.Uint128{}, mismatch("an integer", v)
	}
	if least, most := model.Range(kind); n.Cmp(least) < 0 || n.Cmp(most) > 0 {
		return wire.Uint128{}, misfit(v, kind)
	}
	return wire.Uint128{Lo: model.LowBits(n), Hi: model.LowBits(new(big.Int).Rsh(n, 64))}, nil
}

func smallInteger(v any) (int64, bool) {
	if _, isFloat := floatOf(v); isFloat { // the 16-bit floats are integers to reflect
		return 0, false
	}
	switch r := reflect.ValueOf(v); {
	case r.CanInt():
		return r.Int(), true
	case r.CanUint():
		return int64(r.Uint()), r.Uint() <= math.MaxInt64
	case r.Kind() == reflect.String && r.Len() <= 20:
		n, err := strconv.ParseInt(r.String(), 10, 64)
		return n, err == nil
	}
	return 0, false
}

func bigInteger(v any) *big.Int {
	var exact *big.Rat
	switch v := v.(type) {
	case *big.Int:
		return v
	case wire.Int128:
		return v.Big()
	case wire.Uint128:
		return v.Big()
	case uint64, uint, string, json.Number:
		if text := fmt.Sprint(v); wholeForm.MatchString(text) {
			exact, _ = new(big.Rat).SetString(text)
		}
	case float64:
		exact = new(big.Rat).SetFloat64(v)
	}
	if exact == nil || !exact.IsInt() {
		return nil
	}
	return exact.Num()
}

// appendInteger writes a decoded integer: as a string if a reader of doubles would round it.
func appendInteger(b []byte, v any) []byte {
	n, ok := smallInteger(v)
	if wide, is := v.(interface{ Big() *big.Int }); is {
		n, ok = wide.Big().Int64(), wide.Big().IsInt64()
	}
	if ok && -maxExact <= n && n <= maxExact {
		return strconv.AppendInt(b, n, 10)
	}
	return fmt.Appendf(b, `"%v"`, v)
}

// enumNames spells a decoded value with an enum's members, or returns "" if they cannot.
func enumNames(t *model.Type, v any) string {
	n, _ := smallInteger(v)
	rest := uint64(n)
	if m := t.Def.Numbered(rest); m != nil {
		return m.Name
	}
	if !t.Def.Flags {
		return ""
	}
	var names []string
	for ; rest != 0; rest &= rest - 1 {
		m := t.Def.Numbered(rest & -rest)
		if m == nil {
			return ""
		}
		names = append(names, m.Name)
	}
	return strings.Join(names, "|")
}

// enumValue turns members' names into a number, and returns anything else as it is.
func enumValue(t *model.Type, v any) (any, error) {
	text, ok := v.(string)
	if !ok || wholeForm.MatchString(text) {
		return v, nil
	}
	var bits uint64
	for name := range strings.SplitSeq(text, "|") {
		m := t.Def.Member(strings.TrimSpace(name))
		if m == nil {
			return nil, noMember(t.Def, "member", name)
		}
		if !t.Def.Flags && name != text {
			return nil, fmt.Errorf("%s is not a set of flags, so it takes one member", t.Def.FQN)
		}
		bits |= m.Number
	}
	if model.IsSigned(t.Kind) {
		return int64(bits), nil
	}
	return bits, nil
}
