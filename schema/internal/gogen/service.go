package gogen

import (
	"fmt"
	"strings"

	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// callShape holds the Go signatures of one type of method, in which REQ and RES
// stand for its records.
type callShape struct {
	constructor string
	sends       bool // the client's method takes the request
	call        string
	handler     string
}

var callShapes = map[descriptor.MethodType]callShape{
	descriptor.MethodTypeUnary: {"NewUnaryMethod", true,
		"*RES", "(ctx context.Context, req *REQ) (*RES, error)"},
	descriptor.MethodTypeServerStream: {"NewServerStreamMethod", true,
		"*rpc.ServerStreamCall[RES]", "(ctx context.Context, req *REQ, stream *rpc.ServerStream[RES]) error"},
	descriptor.MethodTypeClientStream: {"NewClientStreamMethod", false,
		"*rpc.ClientStreamCall[REQ, RES]", "(ctx context.Context, stream *rpc.ClientStream[REQ]) (*RES, error)"},
	descriptor.MethodTypeDuplexStream: {"NewDuplexMethod", false,
		"*rpc.DuplexCall[REQ, RES]", "(ctx context.Context, stream *rpc.DuplexStream[REQ, RES]) error"},
}

func (p *printer) fill(m *method, template string) string {
	return strings.NewReplacer("REQ", p.ref(m.request), "RES", p.ref(m.response)).Replace(template)
}

func (p *printer) service(d *def) {
	p.use(rpcPackage)
	if len(d.methods) > 0 {
		p.use("context")
		p.line("// The methods of the service %s, for batches and futures.\nvar (", d.FQN)
		for _, m := range d.methods {
			p.line("%s = rpc.%s%s(%q, %q, %#08x, %q, %q)", m.varName, callShapes[m.Kind].constructor,
				p.fill(m, "[REQ, RES]"), d.Name, m.Name, m.ID, m.request.FQN, m.response.FQN)
		}
		p.line(")\n")
	}
	p.client(d)
	p.server(d)
}

func (p *printer) client(d *def) {
	p.comment(fmt.Sprintf("%s calls the service %s.", d.client, d.FQN), d.Notes)
	p.line("type %s struct{ client *rpc.Client }\n", d.client)
	p.line("// %s returns the %s that calls through client.", d.newClient, d.client)
	p.line("func %s(client *rpc.Client) *%s { return &%[2]s{client} }\n", d.newClient, d.client)
	for _, m := range d.methods {
		shape, parameter, argument := callShapes[m.Kind], "", ""
		if shape.sends {
			parameter, argument = p.fill(m, "req *REQ, "), "req, "
		}
		p.comment(fmt.Sprintf("%s calls %s/%s.", m.goName, d.Name, m.Name), m.Notes)
		// Inlined into another package, the generic call would move opts to the heap.
		p.line("//\n//go:noinline")
		p.line("func (c *%s) %s(ctx context.Context, %sopts ...rpc.CallOption) (%s, error) {", d.client, m.goName, parameter, p.fill(m, shape.call))
		p.line("return %s.Call(ctx, c.client, %sopts...)\n}\n", m.varName, argument)
	}
}

func (p *printer) server(d *def) {
	p.comment(fmt.Sprintf("%s implements the service %s. Embed [%s]\nto keep compiling when the service gains a method.", d.server, d.FQN, d.unimplemented), d.Notes)
	p.line("type %s interface {", d.server)
	for _, m := range d.methods {
		p.comment("", m.Notes)
		p.line("%s%s", m.goName, p.fill(m, callShapes[m.Kind].handler))
	}
	p.line("}\n")
	p.line("// %s routes the service's methods to impl.", d.register)
	p.line("func %s(server *rpc.Server, impl %s, opts ...rpc.HandlerOption) {", d.register, d.server)
	for _, m := range d.methods {
		p.line("%s.Register(server, impl.%s, opts...)", m.varName, m.goName)
	}
	p.line("}\n")
	p.line("// %s answers every method with the status UNIMPLEMENTED.", d.unimplemented)
	p.line("type %s struct{}\n", d.unimplemented)
	for _, m := range d.methods {
		handler, results := callShapes[m.Kind].handler, ""
		if strings.HasSuffix(handler, ")") {
			results = "nil, "
		}
		p.line("// %s fails with the status UNIMPLEMENTED.", m.goName)
		p.line("func (%s) %s%s {\nreturn %s%s.Unimplemented()\n}\n", d.unimplemented, m.goName, p.fill(m, handler), results, m.varName)
	}
}
