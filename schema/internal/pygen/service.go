package pygen

import (
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// callShape is one type of method.
type callShape struct {
	class, call             string // in tensorbop.rpc, and on its channels
	sendsMany, receivesMany bool
}

var callShapes = map[descriptor.MethodType]callShape{
	descriptor.MethodTypeUnary:        {"UnaryMethod", "unary", false, false},
	descriptor.MethodTypeServerStream: {"ServerStreamMethod", "server_stream", false, true},
	descriptor.MethodTypeClientStream: {"ClientStreamMethod", "client_stream", true, false},
	descriptor.MethodTypeDuplexStream: {"DuplexMethod", "duplex", true, true},
}

// side is how a client or a server spells streams.
type side struct {
	requests, responses string
	async               bool
}

var (
	blockingClient = side{"_abc.Iterable", "_rpc.Stream", false}
	asyncClient    = side{"_rpc.Requests", "_rpc.AsyncStream", true}
	server         = side{"_abc.AsyncIterator", "_abc.AsyncIterator", true}
)

func (p *printer) service(d *model.Def) {
	if p.noStubs {
		p.methodIDs(d)
		return
	}
	names := p.stubs[d]
	p.class = newScope(nil)
	defer func() { p.class = nil }()
	for _, m := range d.Methods {
		p.class.taken[p.names[m]] = true
	}
	// The body of the first class runs before the aliases that follow the classes are defined.
	records := map[*model.Def]string{}
	for _, m := range d.Methods {
		for _, r := range []*model.Def{m.Request, m.Response} {
			if name := p.names[r]; r.File != p.file || !p.class.taken[name] {
				records[r] = p.ref(r)
			} else if records[r] == "" {
				records[r] = "_" + names.methods + "_" + name
				p.text("\n")
				p.line("%s = %s", records[r], name)
			}
		}
	}
	p.text("\n")
	p.open("class %s", names.methods)
	p.doc(model.Notes{}, "The methods of the service "+d.FQN+".")
	for i, m := range d.Methods {
		if i == 0 {
			p.text("")
		}
		p.line("%s: _t.Final = _rpc.%s(%q, %q, 0x%08X, %s, %s)",
			p.names[m], callShapes[m.Kind].class, d.Name, m.Name, m.ID, records[m.Request], records[m.Response])
	}
	p.close()
	p.client(d, names.client, "Channel", blockingClient)
	p.client(d, names.asyncClient, "AsyncChannel", asyncClient)
	p.server(d)
}

// methodIDs prints what stands for a service in a module that does not import tensorbop.rpc.
func (p *printer) methodIDs(d *model.Def) {
	p.text("\n")
	p.open("class %s", p.stubs[d].ids)
	p.doc(model.Notes{}, "The ids of the methods of the service "+d.FQN+".")
	p.text("")
	for _, m := range d.Methods {
		p.line("%s: _t.Final = 0x%08X", p.names[m], m.ID)
	}
	p.close()
}

// signature opens a method, and returns the name of its first argument.
func (p *printer) signature(m *model.Method, s side, last string) (argument string) {
	shape, keyword := callShapes[m.Kind], "def"
	argument, takes, returns := "request", p.ref(m.Request), p.ref(m.Response)
	if shape.sendsMany {
		argument, takes = "requests", s.requests+"["+takes+"]"
	}
	if shape.receivesMany {
		returns = s.responses + "[" + returns + "]"
	} else if s.async {
		keyword = "async def"
	}
	p.text("")
	p.open("%s %s(self, %s: %s, %s) -> %s", keyword, p.names[m], argument, takes, last, returns)
	p.doc(m.Notes, "")
	return argument
}

func (p *printer) client(d *model.Def, name, channel string, s side) {
	p.text("\n")
	p.open("class %s", name)
	p.doc(d.Notes, "Calls the service "+d.FQN+".")
	p.text("")
	p.open("def __init__(self, channel: _rpc.%s) -> None", channel)
	p.line("self._channel = channel")
	p.close()
	for _, m := range d.Methods {
		shape, wait := callShapes[m.Kind], ""
		if s.async && !shape.receivesMany {
			wait = "await "
		}
		argument := p.signature(m, s, "**options: _t.Unpack[_rpc.CallOptions]")
		p.line("return %sself._channel.%s(%s.%s, %s, **options)", wait, shape.call, p.stubs[d].methods, p.names[m], argument)
		p.close()
	}
	p.close()
}

func (p *printer) server(d *model.Def) {
	names := p.stubs[d]
	p.text("\n")
	p.open("class %s(_rpc.Service)", names.server)
	p.doc(d.Notes, "Serves "+d.FQN+". Override its methods: one that streams responses by an async generator.")
	p.text("")
	var entries []string
	for _, m := range d.Methods {
		entries = append(entries, `"`+p.names[m]+`": `+names.methods+"."+p.names[m])
	}
	p.line("_methods: _t.ClassVar = {%s}", strings.Join(entries, ", "))
	for _, m := range d.Methods {
		p.signature(m, server, "context: _rpc.Context")
		p.line("raise _rpc.unimplemented(%s.%s)", names.methods, p.names[m])
		p.close()
	}
	p.close()
}
