package e2e

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"strings"
)

// A randomType is a type of a random schema, and a way to append the bytes of one of its values.
// Values stop growing when room reaches 0.
type randomType struct {
	name  string
	value func(b []byte, room int) []byte
}

// author writes random schemas. It makes their values' bytes itself, so that no decoder under test does.
type author struct {
	*rand.Rand
	text                            strings.Builder
	keys, scalars, vectors          []randomType
	enums, structs, framed, records []randomType
}

var le = binary.LittleEndian

func newAuthor(seed uint64) *author {
	a := &author{Rand: rand.New(rand.NewPCG(seed, 0))}
	for i, name := range strings.Fields("byte int8 int16 uint16 int32 uint32 int64 uint64 int128 uint128") {
		a.keys = append(a.keys, a.bits(name, 1<<(i/2)))
	}
	a.keys = append(a.keys, a.bits("uuid", 16),
		randomType{"bool", func(b []byte, _ int) []byte { return append(b, byte(a.IntN(2))) }},
		randomType{"string", func(b []byte, _ int) []byte {
			text := []string{"", "a", "\ufeffmarked", "nul\x00", "é😀", "__proto__", "\xff\xed\xa0\x80", strings.Repeat("long ", 20)}[a.IntN(8)]
			return append(append(le.AppendUint32(b, uint32(len(text))), text...), 0)
		}})
	floats := []randomType{a.bits("float16", 2), a.bits("bfloat16", 2), a.bits("float32", 4), a.bits("float64", 8)}
	a.scalars = append(append(floats, a.keys...), a.keys[len(a.keys)-1],
		randomType{"timestamp", func(b []byte, _ int) []byte {
			return le.AppendUint32(le.AppendUint32(le.AppendUint64(b, a.Uint64()), a.Uint32N(1e9)), uint32(a.Int32N(3)-1)*86_400_000)
		}},
		randomType{"duration", func(b []byte, _ int) []byte {
			sign := a.Int64N(2)*2 - 1
			return le.AppendUint32(le.AppendUint64(b, uint64(sign*(a.Int64()>>a.IntN(64)))), uint32(sign*a.Int64N(1e9)))
		}})
	for _, t := range floats { // mostly of one length, as in a batch
		a.vectors = append(a.vectors, a.list(t.name+"[]", func(int) int { return 3 - a.IntN(8)/7 }, t))
	}
	return a
}

// bits is a type of which any bytes are a value. The extremes come often.
func (a *author) bits(name string, size int) randomType {
	return randomType{name, func(b []byte, _ int) []byte {
		style := a.IntN(6)
		for range size {
			b = append(b, [...]byte{byte(a.Uint32()), 0, 0xff}[max(style-3, 0)])
		}
		b[len(b)-1] ^= byte(a.IntN(2)) << 7
		return b
	}}
}

func (a *author) list(name string, count func(room int) int, parts ...randomType) randomType {
	return randomType{name, func(b []byte, room int) []byte {
		n := count(room)
		b = le.AppendUint32(b, uint32(n))
		for i := range n * len(parts) {
			b = parts[i%len(parts)].value(b, room-1)
		}
		return b
	}}
}

func (a *author) pick(lists ...[]randomType) randomType {
	for {
		if list := lists[a.IntN(len(lists))]; len(list) > 0 {
			return list[a.IntN(len(list))]
		}
	}
}

func (a *author) few(room int) int { return a.IntN(1 + max(min(room, 3), 0)) }

func (a *author) typ(depth int) randomType {
	n := a.IntN(12)
	if depth == 0 || n < 6 {
		return a.pick(a.scalars, a.scalars, a.enums, a.structs, a.structs, a.framed)
	}
	elem := a.typ(depth - 1)
	switch n {
	case 6:
		length := 1 + a.IntN(3)
		return randomType{fmt.Sprintf("%s[%d]", elem.name, length), func(b []byte, room int) []byte {
			for range length {
				b = elem.value(b, room-1)
			}
			return b
		}}
	case 7:
		key := a.pick(a.keys)
		return a.list(fmt.Sprintf("map[%s, %s]", key.name, elem.name), a.few, key, elem)
	}
	return a.list(elem.name+"[]", a.few, elem)
}

func (a *author) printf(format string, args ...any) { fmt.Fprintf(&a.text, format, args...) }

func (a *author) structBody(name string) randomType {
	fields, isRow := make([]randomType, a.IntN(6)), a.IntN(3) == 0
	a.printf("{\n")
	for i := range fields {
		if fields[i] = a.typ(2); isRow {
			fields[i] = a.pick(a.scalars, a.scalars, a.enums)
		}
		if isRow && i == len(fields)/2 {
			fields[i] = a.pick(a.vectors)
		}
		a.printf("f%d: %s;\n", i, fields[i].name)
	}
	a.printf("}")
	return randomType{name, func(b []byte, room int) []byte {
		for _, f := range fields {
			b = f.value(b, room-1)
		}
		return b
	}}
}

// framed is a type whose values start with their length.
func framed(name string, body func(b []byte, room int) []byte) randomType {
	return randomType{name, func(b []byte, room int) []byte {
		start := len(b)
		b = body(le.AppendUint32(b, 0), room-1)
		le.PutUint32(b[start:], uint32(len(b)-start-4))
		return b
	}}
}

func (a *author) messageBody(name string) randomType {
	fields := make([]randomType, a.IntN(7))
	a.printf("{\n")
	for i := range fields {
		if fields[i] = a.typ(2); a.IntN(8) == 0 {
			a.printf("@deprecated ")
		}
		a.printf("f%d(%d): %s;\n", i, 1+50*i, fields[i].name)
	}
	a.printf("}")
	return framed(name, func(b []byte, room int) []byte {
		for i := range fields {
			if a.IntN(20) == 0 { // out of order, or twice
				i = a.IntN(len(fields))
			}
			if room > 0 && a.IntN(3) > 0 {
				b = fields[i].value(append(b, byte(1+50*i)), room)
			}
		}
		if a.IntN(20) == 0 {
			b = append(b, "\xfea newer field"...)
		}
		return append(b, 0)
	})
}

func (a *author) unionBody(name string) randomType {
	branches := make([]randomType, 1+a.IntN(4))
	a.printf("{\n")
	for i := range branches {
		a.printf("B%d(%d): ", i, 85*i)
		switch a.IntN(3) {
		case 0:
			branches[i] = a.structBody("")
		case 1:
			a.printf("message ")
			branches[i] = a.messageBody("")
		default:
			branches[i] = a.pick(a.structs)
			a.printf("%s", branches[i].name)
		}
		a.printf(";\n")
	}
	a.printf("}")
	return framed(name, func(b []byte, room int) []byte {
		if room <= 0 || a.IntN(20) == 0 {
			return append(b, "\x07a newer branch"...)
		}
		i := a.IntN(len(branches))
		return branches[i].value(append(b, byte(85*i)), room)
	})
}

// file writes one schema, which may use the types of the earlier ones.
func (a *author) file(pkg string, imports ...string) string {
	a.text.Reset()
	a.printf("package %s\n", pkg)
	for _, name := range append(imports, "bebop/decorators.bop") {
		a.printf("import %q\n", name)
	}
	for i, decorator := range []string{"", "@flags"} {
		base := a.keys[a.IntN(8)]
		a.printf("%s enum E%d : %s { ZERO = 0; ONE = 1; }\n", decorator, i, base.name)
		a.enums = append(a.enums, randomType{fmt.Sprintf("%s.E%d", pkg, i), base.value})
	}
	var later [4]randomType // messages and unions are named before they are written, so that they may be recursive
	for i := range later {
		a.framed = append(a.framed, randomType{fmt.Sprintf("%s.F%d", pkg, i), func(b []byte, room int) []byte { return later[i].value(b, room) }})
	}
	for i := range 4 {
		a.printf("struct S%d ", i)
		s := a.structBody(fmt.Sprintf("%s.S%d", pkg, i))
		a.printf("\nstruct L%d { all: S%[1]d[]; }\n", i)
		a.structs, a.records = append(a.structs, s), append(a.records, s, a.list(fmt.Sprintf("%s.L%d", pkg, i), a.few, s))
	}
	for i := range later {
		a.printf("%s F%d ", [...]string{"message", "union"}[i%2], i)
		later[i] = [...]func(string) randomType{a.messageBody, a.unionBody}[i%2](fmt.Sprintf("%s.F%d", pkg, i))
		a.printf("\n")
	}
	a.records = append(a.records, later[:]...)
	return a.text.String()
}

// damaged returns a copy of b that is cut short, made longer or changed in one byte.
func (a *author) damaged(b []byte) []byte {
	b = append([]byte{}, b...)
	switch n := a.IntN(8); {
	case len(b) == 0 || n == 0:
		return append(b, 0)
	case n == 1:
		return b[:a.IntN(len(b))]
	default:
		i := a.IntN(len(b))
		b[i] = [...]byte{0, 0xff, b[i] + 1, b[i] - 1, b[i] - 2, byte(a.Uint32())}[n-2]
		return b
	}
}
