package tsgen

import (
	"fmt"

	"github.com/tensorbop/tensorbop/schema/internal/model"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// callShape holds the signatures of one type of method. Each %s stands for a record.
type callShape struct {
	kind                  string // also the name of the runtime client's method
	argument              string
	clientIn, clientOut   string
	handlerIn, handlerOut string
}

var callShapes = map[descriptor.MethodType]callShape{
	descriptor.MethodTypeUnary:        {"unary", "request", "%s", "Promise<%s>", "%s", "$.Reply<%s>"},
	descriptor.MethodTypeServerStream: {"serverStream", "request", "%s", "$.ResponseStream<%s>", "%s", "$.Replies<%s>"},
	descriptor.MethodTypeClientStream: {"clientStream", "requests", "$.Source<%s>", "Promise<%s>", "$.Requests<%s>", "$.Reply<%s>"},
	descriptor.MethodTypeDuplexStream: {"duplex", "requests", "$.Source<%s>", "$.ResponseStream<%s>", "$.Requests<%s>", "$.Replies<%s>"},
}

func (p *printer) service(d *model.Def) {
	p.comment("The methods of the service "+d.FQN+".", d.Notes)
	p.open("export const %s = {", p.defs[d])
	for _, m := range d.Methods {
		p.line("%s: /* @__PURE__ */ %s(%q, %s, %#08x, %s, %s),", p.methods[m], p.runtime("method"),
			callShapes[m.Kind].kind, quote("/"+d.Name+"/"+m.Name), m.ID, p.ref(m.Request), p.ref(m.Response))
	}
	p.close("} as const;\n")
	if len(d.Methods) > 0 {
		p.client(d)
		p.server(d)
	}
}

func (p *printer) client(d *model.Def) {
	p.comment("Calls the service "+d.FQN+".", d.Notes)
	p.open("export class %s {", p.clients[d])
	p.line("readonly #client: $.Client;\n")
	p.open("constructor(client: $.Client) {")
	p.line("this.#client = client;")
	p.close("}")
	for _, m := range d.Methods {
		shape := callShapes[m.Kind]
		p.text.WriteString("\n")
		p.comment(fmt.Sprintf("Calls %s/%s.", d.Name, m.Name), m.Notes)
		p.open("%s($%s: %s, $options?: $.CallOptions): %s {", p.methods[m], shape.argument,
			fmt.Sprintf(shape.clientIn, p.ref(m.Request)), fmt.Sprintf(shape.clientOut, p.ref(m.Response)))
		p.line("return this.#client.%s(%s.%s, $%s, $options);", shape.kind, p.defs[d], p.methods[m], shape.argument)
		p.close("}")
	}
	p.close("}\n")
}

func (p *printer) server(d *model.Def) {
	p.line("/** The handlers of the service %s, for `server.register(%s, handlers)`. */", d.FQN, p.defs[d])
	p.open("export interface %s {", p.servers[d])
	for _, m := range d.Methods {
		shape := callShapes[m.Kind]
		p.comment("", m.Notes)
		p.line("%s(%s: %s, call: $.Call): %s;", p.methods[m], shape.argument,
			fmt.Sprintf(shape.handlerIn, p.ref(m.Request)), fmt.Sprintf(shape.handlerOut, p.ref(m.Response)))
	}
	p.close("}\n")
}
