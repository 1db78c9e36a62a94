package parquet

import (
	"errors"
	"fmt"

	"github.com/parquet-go/parquet-go/deprecated"
	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
)

// These structs are the parts of parquet.thrift that a reader needs. Package format
// has them whole, at ten times the memory for each column chunk.

type footer struct {
	Schema    []element         `thrift:"2,required"`
	Rows      int64             `thrift:"3,required"`
	RowGroups []rowGroup        `thrift:"4,required"`
	Metadata  []format.KeyValue `thrift:"5,optional"`
}

type element struct {
	Type       thrift.Null[format.Type]              `thrift:"1,optional"`
	Length     int32                                 `thrift:"2,optional"`
	Repetition format.FieldRepetitionType            `thrift:"3,optional"`
	Name       string                                `thrift:"4,required"`
	Children   int32                                 `thrift:"5,optional"`
	Converted  thrift.Null[deprecated.ConvertedType] `thrift:"6,optional"`
	Scale      int32                                 `thrift:"7,optional"`
	Precision  int32                                 `thrift:"8,optional"`
	Logical    format.LogicalType                    `thrift:"10,optional"`
}

type rowGroup struct {
	Chunks []chunk `thrift:"1,required"`
	Rows   int64   `thrift:"3,required"`
}

type chunk struct {
	Path      string    `thrift:"1,optional"`
	Meta      chunkMeta `thrift:"3,required"`
	Encrypted *struct{} `thrift:"8,optional"`
}

type chunkMeta struct {
	Type             format.Type             `thrift:"1,required"`
	Codec            format.CompressionCodec `thrift:"4,required"`
	Values           int64                   `thrift:"5,required"`
	Size             int64                   `thrift:"7,required"`
	DataOffset       int64                   `thrift:"9,required"`
	DictionaryOffset int64                   `thrift:"11,optional"`
}

type pageHeader struct {
	Type       format.PageType                          `thrift:"1,required"`
	Size       int32                                    `thrift:"2,required"`
	StoredSize int32                                    `thrift:"3,required"`
	CRC        thrift.Null[int32]                       `thrift:"4,optional"`
	Data       thrift.Null[format.DataPageHeader]       `thrift:"5,optional"`
	Dictionary thrift.Null[format.DictionaryPageHeader] `thrift:"7,optional"`
	DataV2     thrift.Null[format.DataPageHeaderV2]     `thrift:"8,optional"`
}

const (
	maxThriftDepth = 32
	maxThriftList  = 1 << 20 // and so the columns, and the row groups, of a file
)

var errLongList = fmt.Errorf("over %d columns or row groups", maxThriftList)

// unmarshal decodes the struct at the start of data, and returns its size. Strings in
// v alias data. It walks the struct first, because the library follows any depth of
// nesting, and allocates a list's elements before it has seen them.
func unmarshal(data []byte, v any) (int, error) {
	r := new(thrift.CompactProtocol).NewReaderFromBytes(data)
	if err := walk(r, thrift.STRUCT, 0); err != nil {
		return 0, err
	}
	r.ResetBytes(data)
	err := thrift.NewDecoder(r).Decode(v)
	return r.BytesRead(), err
}

func walk(r thrift.Reader, t thrift.Type, depth int) (err error) {
	if depth > maxThriftDepth {
		return errors.New("it is nested too deeply")
	}
	switch t {
	case thrift.TRUE, thrift.FALSE, thrift.I8:
		_, err = r.ReadInt8()
	case thrift.I16, thrift.I32, thrift.I64:
		_, err = r.ReadInt64()
	case thrift.DOUBLE:
		_, err = r.ReadFloat64()
	case thrift.BINARY:
		_, err = r.ReadBytes()
	case thrift.LIST:
		list, err := r.ReadList()
		for i := int32(0); i < list.Size && err == nil; i++ {
			if i == maxThriftList {
				return errLongList
			}
			err = walk(r, list.Type, depth+1)
		}
		return err
	case thrift.STRUCT:
		for err == nil {
			var field thrift.Field
			if field, err = r.ReadField(); err != nil || field.Type == thrift.STOP {
				break
			}
			if field.Type != thrift.TRUE && field.Type != thrift.FALSE { // whose type is their value
				err = walk(r, field.Type, depth+1)
			}
		}
	default:
		return fmt.Errorf("it has a field of type %d, which Parquet does not use", t)
	}
	return err
}
