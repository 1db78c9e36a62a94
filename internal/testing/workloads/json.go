package workloads

import "github.com/tensorbop/tensorbop/wire"

type member = wire.Entry[string, JsonValue]

func jsonObject(members ...member) JsonValue { return JsonValue{&JsonValueObject{Fields: members}} }

func jsonList(n int, next func() JsonValue) JsonValue {
	return JsonValue{&JsonValueList{Values: list(n, next)}}
}

func named(key string, value JsonValue) member { return member{Key: key, Value: value} }

func (s source) jsonBool() JsonValue {
	return JsonValue{&JsonValueBool{Value: wire.Some(s.IntN(2) == 0)}}
}

func (s source) jsonNumber() JsonValue {
	return JsonValue{&JsonValueNumber{Value: wire.Some(float64(s.IntN(10_000)) / 4)}}
}

func (s source) jsonString(n int) JsonValue {
	return JsonValue{&JsonValueString{Value: wire.Some(s.text(n))}}
}

func (s source) jsonSmall() JsonValue {
	return jsonObject(named("name", s.jsonString(8)), named("age", s.jsonNumber()), named("active", s.jsonBool()))
}

func (s source) jsonLarge() JsonValue {
	item := func() JsonValue {
		return jsonObject(named("id", s.jsonNumber()), named("name", s.jsonString(20)),
			named("price", s.jsonNumber()), named("in_stock", s.jsonBool()))
	}
	paging := jsonObject(named("page", s.jsonNumber()), named("per_page", s.jsonNumber()), named("has_next", s.jsonBool()))
	return jsonObject(named("status", s.jsonString(7)), named("total_count", s.jsonNumber()),
		named("items", jsonList(20, item)), named("pagination", paging))
}

func (s source) jsonNested() JsonValue {
	point := func() JsonValue {
		return jsonObject(named("x", s.jsonNumber()), named("y", s.jsonNumber()), named("z", s.jsonNumber()))
	}
	return jsonObject(named("matrix", cube(2, 10, s.jsonNumber)), named("cube", cube(4, 3, s.jsonNumber)), named("grid", cube(2, 5, point)))
}

// cube nests lists of one length.
func cube(rank, length int, leaf func() JsonValue) JsonValue {
	if rank == 0 {
		return leaf()
	}
	return jsonList(length, func() JsonValue { return cube(rank-1, length, leaf) })
}

func (s source) document() *Document {
	tags := JsonValue{&JsonValueList{Values: []JsonValue{s.jsonString(4), s.jsonString(4), s.jsonString(3)}}}
	return &Document{Title: wire.Some(s.text(19)), Body: wire.Some(s.text(2000)), Metadata: []member{
		named("author", s.jsonString(16)), named("version", s.jsonNumber()), named("tags", tags),
	}}
}
