package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/schema"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

// recordArgs is what decode and encode share.
type recordArgs struct {
	Schema string `arg:"" help:"The .bop file that defines the type."`
	Type   string `arg:"" help:"A struct, message or union, by its full or short name."`
	File   string `arg:"" optional:"" default:"-" help:"The input; standard input by default."`
	importFlag
	MaxSize size `default:"1GiB" placeholder:"SIZE" help:"Refuse a larger input (default ${default})."`

	schemas []descriptor.SchemaDescriptor // set by open
}

func (a *recordArgs) open(e *env) (*schema.Codec, []byte, error) {
	set, err := a.compile(e, []string{a.Schema})
	if err != nil {
		return nil, nil, err
	}
	a.schemas = set.Schemas
	codec, err := schema.NewCodec(a.schemas, a.Type)
	if err != nil {
		return nil, nil, err
	}
	input, err := readAtMost(e, a.File, min(int64(a.MaxSize), math.MaxInt64-1)+1)
	if size(len(input)) > a.MaxSize {
		err = a.blame(fmt.Errorf("larger than %d bytes; raise --max-size", a.MaxSize))
	}
	return codec, input, err
}

func (a *recordArgs) blame(err error) error {
	if a.File == "-" {
		return fmt.Errorf("standard input: %w", err)
	}
	return fmt.Errorf("%s: %w", a.File, err)
}

type decodeCommand struct {
	recordArgs
	Pretty        bool `help:"Indent the JSON."`
	MaxDepth      int  `placeholder:"N" help:"Set the decoder's MaxDepth: how deeply messages and unions may nest."`
	MaxCount      int  `placeholder:"N" help:"Set its MaxCount: the elements of one array of strings or records, or of one map."`
	MaxEmptyCount int  `placeholder:"N" help:"Set its MaxEmptyCount: the empty structs in a record's arrays."`
	MaxMemory     size `placeholder:"SIZE" help:"Set its MaxMemory: the size of the decoded values."`
}

func (c *decodeCommand) Run(e *env) error {
	codec, record, err := c.open(e)
	if err != nil {
		return err
	}
	limits := &wire.Decoder{MaxDepth: c.MaxDepth, MaxCount: c.MaxCount, MaxEmptyCount: c.MaxEmptyCount, MaxMemory: c.MaxMemory.int()}
	text, err := codec.ToJSON(record, limits)
	if err != nil {
		return c.blame(err)
	}
	if n := skipped(codec, record, limits); n > 0 {
		fmt.Fprintf(e.stderr, "tensorbop: warning: the JSON leaves out %d bytes of fields that the schema lacks or deprecates\n", n)
	}
	if c.Pretty {
		var indented bytes.Buffer
		if err := json.Indent(&indented, text, "", "  "); err != nil {
			return err
		}
		text = indented.Bytes()
	}
	_, err = e.stdout.Write(append(text, '\n'))
	return err
}

// skipped returns how many bytes of a sound record its decoding steps over.
func skipped(codec *schema.Codec, record []byte, limits *wire.Decoder) int {
	value, err := codec.Decode(record, limits)
	if err != nil {
		return 0
	}
	kept, err := codec.Encode(value)
	if err != nil {
		return 0
	}
	return len(record) - len(kept)
}

type encodeCommand struct{ recordArgs }

func (c *encodeCommand) Run(e *env) error {
	codec, text, err := c.open(e)
	if err != nil {
		return err
	}
	record, err := codec.FromJSON(text)
	if err != nil {
		return c.blame(err)
	}
	if c.dropsFields(text, record) {
		e.warn("the record leaves out fields that the schema deprecates")
	}
	_, err = e.stdout.Write(record)
	return err
}

// dropsFields reports whether text would give another record if no field were deprecated. It spoils c.schemas.
func (c *encodeCommand) dropsFields(text, record []byte) bool {
	changed := false
	for _, s := range c.schemas {
		changed = undecorate(s.Definitions) || changed
	}
	if !changed {
		return false
	}
	codec, err := schema.NewCodec(c.schemas, c.Type)
	if err != nil {
		return false
	}
	whole, err := codec.FromJSON(text)
	return err != nil || len(whole) != len(record)
}

// undecorate takes the decorators off the fields of messages, and reports whether there were any.
func undecorate(definitions []descriptor.DefinitionDescriptor) (changed bool) {
	for _, d := range definitions {
		changed = undecorate(d.Nested) || changed
		if d.MessageDef == nil {
			continue
		}
		for i := range d.MessageDef.Fields {
			field := &d.MessageDef.Fields[i]
			changed, field.Decorators = changed || len(field.Decorators) > 0, nil
		}
	}
	return changed
}
