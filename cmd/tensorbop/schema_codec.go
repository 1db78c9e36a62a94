package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"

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
	limit := cmp.Or(int64(a.MaxSize), math.MaxInt64-1)
	input, err := readInput(e, a.File, limit, a.blame(fmt.Errorf("larger than %d bytes; raise --max-size", limit)))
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
	Pretty        bool  `help:"Indent the JSON."`
	MaxDepth      *int  `placeholder:"N" help:"Limit how deeply messages and unions nest (default 1000)."`
	MaxCount      *int  `placeholder:"N" help:"Limit the elements of one array of strings or records, or of one map (default 67108864)."`
	MaxEmptyCount *int  `placeholder:"N" help:"Limit the empty structs in a record's arrays (default 1048576)."`
	MaxMemory     *size `placeholder:"SIZE" help:"Limit the size of the decoded values (default 64MiB, plus 256 times the input)."`
}

// decoderFlags turns the limits that the decoder's errors name into the flags that set them.
var decoderFlags = strings.NewReplacer(
	"wire.Decoder.MaxDepth", "--max-depth", "wire.Decoder.MaxCount", "--max-count",
	"wire.Decoder.MaxEmptyCount", "--max-empty-count", "wire.Decoder.MaxMemory", "--max-memory",
)

// decoderLimit turns a flag, in which 0 means no limit, into a decoder's field, in which it means the default.
func decoderLimit[T int | size](flag *T) int {
	if flag == nil {
		return 0
	}
	return cmp.Or(size(*flag).int(), math.MaxInt)
}

func (c *decodeCommand) Run(e *env) error {
	codec, record, err := c.open(e)
	if err != nil {
		return err
	}
	limits := &wire.Decoder{
		MaxDepth: decoderLimit(c.MaxDepth), MaxCount: decoderLimit(c.MaxCount),
		MaxEmptyCount: decoderLimit(c.MaxEmptyCount), MaxMemory: decoderLimit(c.MaxMemory),
	}
	text, err := codec.ToJSON(record, limits)
	if err != nil {
		return c.blame(errors.New(decoderFlags.Replace(err.Error())))
	}
	if n := skipped(codec, record, limits); n > 0 {
		e.warn(fmt.Sprintf("the JSON leaves out %d bytes of fields that the schema lacks or deprecates", n))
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
