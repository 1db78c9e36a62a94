package parquet

import (
	"fmt"
	"slices"
	"strings"

	"github.com/parquet-go/parquet-go/deprecated"
	"github.com/parquet-go/parquet-go/format"

	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A leaf says how a field is stored.
type leaf struct {
	chunk    int // its place in each row group
	physical format.Type
	size     int // of a stored value; 0 for a byte array
	convert  converter
	// defined is the definition level of a value, and lists that of an element of each
	// list around it. One less is an empty list.
	defined byte
	lists   []byte
}

// A schema flattens the tree of elements, which the footer lists depth first.
type schema struct {
	elements  []element // those not read yet
	bySpark   bool
	nameBytes int64 // left for the fields' names, in which a struct's name is repeated

	fields []column.Field
	leaves []leaf
	chunks int
}

// A place is where an element lies in the tree.
type place struct {
	name    string
	depth   int
	defined byte
	lists   []byte
	unnamed int  // how many levels from here down only wrap a list's elements
	opaque  bool // within a map or a variant
}

func (s *schema) read() error {
	if len(s.elements) == 0 {
		return column.Malformed("the Parquet footer has no schema")
	}
	root := s.elements[0]
	s.elements = s.elements[1:]
	err := s.readChildren(root.Children, place{})
	if err == nil && len(s.elements) > 0 {
		return column.Malformed("the Parquet schema has %d elements outside its root", len(s.elements))
	}
	return err
}

func (s *schema) readChildren(count int32, at place) error {
	if at.depth++; at.depth > column.MaxDepth {
		return fmt.Errorf("%w: its schema is nested over %d deep", store.ErrLimit, column.MaxDepth)
	}
	for range count {
		if len(s.elements) == 0 {
			return column.Malformed("the Parquet schema ends within a group")
		}
		e := &s.elements[0]
		s.elements = s.elements[1:]
		if err := s.readElement(e, at); err != nil {
			return err
		}
	}
	return nil
}

func (s *schema) readElement(e *element, at place) error {
	switch {
	case at.unnamed > 0:
		at.unnamed--
	case at.depth == 1:
		at.name = strings.Clone(e.Name)
	default:
		at.name += "." + e.Name
	}
	if s.nameBytes -= int64(len(at.name)); s.nameBytes < 0 {
		return fmt.Errorf("%w: the names of its columns are too long (columnar.WithMaxHeaderSize)", store.ErrLimit)
	}
	switch e.Repetition {
	case format.Required:
	case format.Optional:
		at.defined++
	case format.Repeated:
		at.defined++
		at.lists = append(slices.Clip(at.lists), at.defined)
	default:
		return column.Malformed("column %q has the repetition %d", at.name, e.Repetition)
	}
	if e.Children == 0 && e.Type.Valid {
		if !at.opaque {
			field, l := describe(e, s.bySpark)
			s.add(field, l, at)
		}
		s.chunks++
		return nil
	}
	if name := e.opaqueType(); name != "" && !at.opaque {
		s.add(column.Field{Type: name}, leaf{}, at)
		at.opaque = true
	}
	if e.isList() && e.Children == 1 && len(s.elements) > 0 && s.elements[0].Repetition == format.Repeated {
		// The repeated group wraps the element, except in the format's older layouts, where it is the element.
		at.unnamed = 1
		if inner := &s.elements[0]; inner.Children == 1 && inner.Name != "array" && inner.Name != e.Name+"_tuple" {
			at.unnamed = 2
		}
	}
	return s.readChildren(e.Children, at)
}

func (s *schema) add(f column.Field, l leaf, at place) {
	f.Name, f.Lists = at.name, slices.Repeat([]int64{column.Unknown}, len(at.lists))
	if len(f.Lists) > 0 && f.Kind != column.Number {
		f.Kind = column.Other
	}
	l.chunk, l.defined, l.lists = s.chunks, at.defined, at.lists
	s.fields, s.leaves = append(s.fields, f), append(s.leaves, l)
}

func (e *element) converted(to ...deprecated.ConvertedType) bool {
	return e.Converted.Valid && slices.Contains(to, e.Converted.V)
}

func (e *element) isList() bool {
	_, ok := e.Logical.Value.(*format.ListType)
	return ok || e.converted(deprecated.List)
}

// opaqueType names a group whose members are no columns of their own.
func (e *element) opaqueType() string {
	switch e.logical().(type) {
	case *format.MapType:
		return "map"
	case *format.VariantType:
		return "variant"
	}
	return ""
}
