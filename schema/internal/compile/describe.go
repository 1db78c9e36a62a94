package compile

import (
	"slices"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

const edition2026 descriptor.Edition = 1000

func (c *compiler) describe(f *file) descriptor.SchemaDescriptor {
	out := descriptor.SchemaDescriptor{Path: text(f.Source.Path), Package: text(f.Package), Edition: wire.Some(edition2026)}
	for _, imported := range f.imports {
		out.Imports = append(out.Imports, imported.Source.Path)
	}
	if c.SourceInfo {
		out.SourceCodeInfo = &descriptor.SourceCodeInfo{}
	}
	out.Definitions = describeAll(f.top, []int32{model.PathDefinitions}, out.SourceCodeInfo)
	return out
}

// describeAll lists siblings, each after those that it uses. The path leads to the list.
func describeAll(siblings []*symbol, path []int32, info *descriptor.SourceCodeInfo) []descriptor.DefinitionDescriptor {
	if len(siblings) == 0 {
		return nil
	}
	list := make([]descriptor.DefinitionDescriptor, 0, len(siblings))
	for i, s := range inOrder(make([]*symbol, 0, len(siblings)), siblings) {
		own := append(slices.Clip(path), int32(i))
		if info != nil {
			s.locate(own, info)
		}
		s.out.Nested = describeAll(s.children, append(slices.Clip(own), model.PathNested), info)
		list = append(list, s.out)
	}
	return list
}

func inOrder(done, symbols []*symbol) []*symbol {
	for _, s := range symbols {
		if !s.placed {
			s.placed = true
			done = append(inOrder(done, s.after), s)
		}
	}
	return done
}

// locate adds the locations of a definition and its members.
func (s *symbol) locate(path []int32, info *descriptor.SourceCodeInfo) {
	info.Locations = append(info.Locations, s.file.location(&s.Decl, path))
	list, inherited := int32(model.PathFields), 0
	switch s.Kind {
	case descriptor.DefinitionKindEnum:
		list = model.PathMembers
	case descriptor.DefinitionKindService:
		inherited = len(s.out.ServiceDef.Methods) - len(s.Members)
	}
	for i, m := range s.Members {
		info.Locations = append(info.Locations, s.file.location(&m.Decl, append(slices.Clip(path), list, int32(inherited+i))))
	}
}

func (f *file) location(d *syntax.Decl, path []int32) descriptor.Location {
	line, column := f.Source.Position(f.Tokens[d.First].Off)
	endLine, endColumn := f.Source.Position(f.Tokens[d.Last].End)
	comments := f.CommentsOf(d)
	return descriptor.Location{
		Path: path, Span: wire.Some([4]int32{int32(line), int32(column), int32(endLine), int32(endColumn)}),
		LeadingComments: text(comments.Leading), TrailingComments: text(comments.Trailing), DetachedComments: comments.Detached,
	}
}
