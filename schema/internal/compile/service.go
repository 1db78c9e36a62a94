package compile

import (
	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/schema/internal/syntax"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

const (
	// maxMethods bounds the methods of a compilation, since "with" can multiply them.
	maxMethods = 1 << 18
	// reservedIDs is the number of method ids that belong to the protocol.
	reservedIDs = 256
)

var methodTypes = map[[2]bool]descriptor.MethodType{
	{false, false}: descriptor.MethodTypeUnary,
	{false, true}:  descriptor.MethodTypeServerStream,
	{true, false}:  descriptor.MethodTypeClientStream,
	{true, true}:   descriptor.MethodTypeDuplexStream,
}

// checkService lists a service's methods: those that it inherits, then its own.
func (c *compiler) checkService(s *symbol) {
	if s.progress != unvisited {
		return
	}
	s.progress = visiting
	defer func() { s.progress = visited }()
	def := &descriptor.ServiceDef{}
	s.out.ServiceDef = def
	origins := map[string]string{}
	add := func(m descriptor.MethodDescriptor, origin *symbol, at syntax.Span) bool {
		name := m.Name.Value
		if c.methods++; c.methods == maxMethods+1 {
			c.errorf(s.file, at, "the services hold more than the limit of %d methods, counting inherited ones", maxMethods)
		}
		if first, used := origins[name]; used {
			c.errorf(s.file, at, "service %s already has a method named %q, from %s", s.Name.Text, name, first)
		} else if c.methods <= maxMethods {
			origins[name], m.ID = origin.Name.Text, wire.Some(methodid.Of("/"+s.Name.Text+"/"+name))
			def.Methods = append(def.Methods, m)
		}
		return c.methods <= maxMethods
	}
	for _, name := range s.With {
		if base := c.baseService(s, name); base != nil {
			for _, m := range base.out.ServiceDef.Methods {
				if !add(m, base, name.Span) {
					return
				}
			}
		}
	}
	for i, m := range s.Members {
		add(descriptor.MethodDescriptor{
			Name: text(m.Name.Text), Documentation: text(m.Doc), MethodType: wire.Some(methodTypes[m.Streams]),
			RequestType: c.methodType(s, m.Type), ResponseType: c.methodType(s, m.Response), Decorators: s.methodDecorators[i],
		}, s, m.Name.Span)
	}
}

func (c *compiler) baseService(s *symbol, name syntax.Name) *symbol {
	base := c.resolve(s, name, aService)
	if base == nil {
		return nil
	}
	if base.progress == visiting {
		c.errorf(s.file, name.Span, `service %s includes itself: its "with" lists form a cycle through %s`, base.Name.Text, s.Name.Text)
		return nil
	}
	c.checkService(base)
	return base
}

func (c *compiler) methodType(s *symbol, t *syntax.Type) *descriptor.TypeDescriptor {
	out := c.resolveType(s, t)
	if target := c.symbols[out.DefinedFQN.Value]; out.Kind.Value != descriptor.TypeKindUnknown && (target == nil || !target.isRecord()) {
		c.errorf(s.file, t.Span, "a request or response must be a struct, a message or a union, not %s", s.file.Source.Slice(t.Span)).
			Hintf("wrap it in a struct")
	}
	return out
}

// checkMethodIDs looks within one file only: an id leaves out the package, so two versions of a service share theirs.
func (c *compiler) checkMethodIDs(f *file) {
	routes := map[uint32]string{}
	for _, s := range f.top {
		if s.out.ServiceDef == nil {
			continue
		}
		for i, m := range s.out.ServiceDef.Methods {
			id, route, at := m.ID.Value, "/"+s.Name.Text+"/"+m.Name.Value, s.Name.Span
			if own := i - (len(s.out.ServiceDef.Methods) - len(s.Members)); own >= 0 && s.Members[own].Name.Text == m.Name.Value {
				at = s.Members[own].Name.Span
			}
			if id < reservedIDs {
				c.errorf(f, at, "%s hashes to the reserved method id %d", route, id).Hintf("rename the method")
			} else if first, used := routes[id]; used {
				c.errorf(f, at, "%s and %s hash to the same method id, 0x%08x", first, route, id).Hintf("rename one of them")
			}
			routes[id] = route
		}
	}
}
