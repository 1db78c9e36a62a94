package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/health"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

type callCommand struct {
	URL     string   `arg:"" name:"url" help:"The server."`
	Method  string   `arg:"" optional:"" help:"Service/Method. Without it, the server's methods are listed."`
	Request string   `arg:"" optional:"" name:"json" default:"{}" help:"The request; - reads it from standard input. A client stream takes any number, one after another."`
	Schema  []string `sep:"none" placeholder:"FILE" help:"A .bop file with the method's types. Those of TensorStore and bebop/ are built in."`
	importFlag
	Metadata map[string]string `short:"H" mapsep:"none" placeholder:"KEY=VALUE" help:"Send metadata."`
	Cursor   uint64            `placeholder:"N" help:"Resume a stream after the message with this cursor."`
	clientFlags
}

func (*callCommand) Help() string {
	return "Prints each response as a line of JSON, and trailing metadata on standard error."
}

func (c *callCommand) Run(e *env) error {
	conn, err := c.dial(c.URL)
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, cancel := c.context(e)
	defer cancel()
	path, methods := "/"+strings.TrimPrefix(c.Method, "/"), []*rpc.Method{&health.CheckMethod.Method}
	if path != health.CheckMethod.String() { // a probe needs no token, as discovery does
		methods, err = conn.Discover(ctx, rpc.WithMetadata(c.Metadata))
	}
	if c.Method == "" {
		if err != nil {
			return err
		}
		return printMethods(e.stdout, methods)
	}
	if err != nil && rpc.CodeOf(err) != rpc.Unimplemented {
		return err
	}
	schemas, err := c.schemas(e)
	if err != nil {
		return err
	}
	methods = append(methods, declaredMethods(schemas)...) // for a server without discovery
	i := slices.IndexFunc(methods, func(m *rpc.Method) bool { return m.String() == path })
	if i < 0 {
		return fmt.Errorf("%s has no method %s: \"tensorbop call %[1]s\" lists them", conn.URL(), c.Method)
	}
	return c.exchange(ctx, e, conn, methods[i], schemas)
}

func printMethods(out io.Writer, methods []*rpc.Method) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, m := range methods {
		fmt.Fprintf(w, "%s\t%v\t%s\t%s\t%#08x\n", printable(m.String()[1:]), m.Type, printable(m.Request), printable(m.Response), m.ID)
	}
	return w.Flush()
}

// schemas returns the user's schemas, or without any the built-in ones.
func (c *callCommand) schemas(e *env) ([]descriptor.SchemaDescriptor, error) {
	files, more := c.Schema, []descriptor.SchemaDescriptor(nil)
	if len(files) == 0 {
		files = []string{"bebop/empty.bop", "bebop/any.bop", "bebop/json.bop", "bebop/rpc.bop"}
		more = tensorrpc.Descriptor().Schemas
	}
	set, err := c.compile(e, files)
	if err != nil {
		return nil, err
	}
	return append(set.Schemas, more...), nil
}

func declaredMethods(schemas []descriptor.SchemaDescriptor) (methods []*rpc.Method) {
	for _, s := range schemas {
		for _, d := range s.Definitions {
			if d.ServiceDef == nil {
				continue
			}
			for _, m := range d.ServiceDef.Methods {
				methods = append(methods, &rpc.Method{
					Service: d.Name.Value, Name: m.Name.Value, ID: m.ID.Value,
					Type:    rpc.MethodType(m.MethodType.Value - descriptor.MethodTypeUnary),
					Request: m.RequestType.DefinedFQN.Value, Response: m.ResponseType.DefinedFQN.Value,
				})
			}
		}
	}
	return methods
}

// exchange makes the call, from JSON to JSON.
func (c *callCommand) exchange(ctx context.Context, e *env, conn *rpc.Client, m *rpc.Method, schemas []descriptor.SchemaDescriptor) error {
	requests, requestErr := schema.NewCodec(schemas, m.Request)
	responses, responseErr := schema.NewCodec(schemas, m.Response)
	if err := cmp.Or(requestErr, responseErr); err != nil {
		return fmt.Errorf("%w (name its .bop file with --schema)", err)
	}
	input := json.NewDecoder(strings.NewReader(c.Request))
	if c.Request == "-" {
		input = json.NewDecoder(until(ctx, e.stdin))
	}
	var trailer rpc.Metadata
	call := rawCall{
		conn: conn, method: m,
		opts: []rpc.CallOption{rpc.WithMetadata(c.Metadata), rpc.WithCursor(c.Cursor), rpc.WithTrailer(&trailer)},
		next: func() (*rpc.Raw, error) {
			var text json.RawMessage
			if err := input.Decode(&text); errors.Is(err, io.EOF) {
				return nil, io.EOF
			} else if ctx.Err() != nil {
				return nil, ctx.Err()
			} else if err != nil {
				return nil, fmt.Errorf("the request is not JSON: %w", err)
			}
			record, err := requests.FromJSON(text)
			return (*rpc.Raw)(&record), err
		},
		deliver: func(response *rpc.Raw) error {
			text, err := responses.ToJSON(*response, nil)
			if err == nil {
				_, err = e.stdout.Write(append(text, '\n'))
			}
			return err
		},
	}
	err := call.run(ctx)
	for _, key := range slices.Sorted(maps.Keys(trailer)) {
		fmt.Fprintf(e.stderr, "%s: %s\n", printable(key), printable(trailer[key]))
	}
	return err
}
