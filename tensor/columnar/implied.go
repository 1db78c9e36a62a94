package columnar

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
)

// An implied column has no values in the file. It is a name=value folder on the
// file's path, or a range of integers that pandas describes in the metadata. The zero
// value is a column of nulls.
type implied struct {
	row         []byte // the folder's value
	start, step int64  // of a range, whose step is not 0
}

func (v implied) fill(b *column.Block, f *column.Field, first int64, rows int) error {
	if v.step == 0 {
		return b.Fill(f, v.row, rows)
	}
	b.Reset()
	for i := range int64(rows) {
		b.Data = binary.LittleEndian.AppendUint64(b.Data, uint64(v.start+(first+i)*v.step))
	}
	return nil
}

// isUnnamedIndex reports whether pandas made up the name, for an index that had none.
func isUnnamedIndex(name string) bool {
	return strings.HasPrefix(name, "__index_level_") && strings.HasSuffix(name, "__") || name == "__null_dask_index__"
}

// pandasRange returns the column that stands for a RangeIndex. Like pyarrow, it
// ignores a range of the wrong length, which a tool that copies metadata leaves behind.
func pandasRange(h *column.Header) (f column.Field, v implied, ok bool) {
	var metadata struct {
		Index []struct {
			Kind              string
			Name              any
			Start, Stop, Step int64
		} `json:"index_columns"` // or the names of stored columns
	}
	if json.Unmarshal([]byte(h.Metadata["pandas"]), &metadata) != nil || len(metadata.Index) != 1 {
		return f, v, false
	}
	r := metadata.Index[0]
	f = column.Field{Name: "__index_level_0__", Type: "int64", Kind: column.Number, DType: tensor.I64}
	if r.Name != nil {
		f.Name = fmt.Sprint(r.Name)
	}
	ok = r.Kind == "range" && r.Step != 0 && (r.Stop-r.Start+r.Step-max(min(r.Step, 1), -1))/r.Step == h.Rows
	return f, implied{start: r.Start, step: r.Step}, ok
}

// A folderType reads the values of name=value folders.
type folderType struct {
	field column.Field
	parse func(text string) (bits uint64, err error)
}

func parseInteger(size int) func(string) (uint64, error) {
	return func(text string) (uint64, error) {
		n, err := strconv.ParseInt(text, 10, size)
		return uint64(n), err
	}
}

// folderTypes are tried in order, as Spark tries them. What none reads is text.
var folderTypes = []folderType{
	{column.Field{Type: "int32", Kind: column.Number, DType: tensor.I32}, parseInteger(32)},
	{column.Field{Type: "int64", Kind: column.Number, DType: tensor.I64}, parseInteger(64)},
	{column.Field{Type: "float64", Kind: column.Number, DType: tensor.F64}, func(text string) (uint64, error) {
		if strings.Trim(text, "+-.0123456789eE") != "" || len(text) > 15 && !strings.Contains(text, ".") { // a word, or a long id
			return 0, strconv.ErrSyntax
		}
		f, err := strconv.ParseFloat(text, 64)
		return math.Float64bits(f), err
	}},
	{column.Field{Type: "date", Kind: column.Number, DType: tensor.I32, Unit: "days"}, func(text string) (uint64, error) {
		t, err := time.Parse(time.DateOnly, text)
		return uint64(t.Unix() / 86400), err
	}},
	{column.Field{Type: "bool", Kind: column.Number, DType: tensor.Bool}, func(text string) (uint64, error) {
		if bit, ok := map[string]uint64{"false": 0, "true": 1}[text]; ok {
			return bit, nil
		}
		return 0, strconv.ErrSyntax
	}},
}

func unescape(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}

// folderColumns gives the parts the columns of their name=value folders, and returns
// them. A file that stores such a column, as those of Polars do, keeps its own.
func folderColumns(parts []*part) (fields []column.Field) {
	var names []string
	texts := map[string]map[*part]string{}
	for _, p := range parts {
		folders := strings.Split(p.path, "/")
		for _, pair := range folders[:len(folders)-1] {
			name, text, ok := strings.Cut(pair, "=")
			name = unescape(name)
			if _, stored := p.stored[name]; !ok || stored || name == "" {
				continue
			}
			if texts[name] == nil {
				names, texts[name] = append(names, name), map[*part]string{}
			}
			if text != "__HIVE_DEFAULT_PARTITION__" && text != "NULL" { // the second is DuckDB's null
				texts[name][p] = unescape(text)
			}
		}
	}
	for _, name := range names {
		f, rows := parseFolders(texts[name])
		f.Name = name
		for p, row := range rows {
			p.implied[name] = implied{row: row}
		}
		fields = append(fields, f)
	}
	return fields
}

func parseFolders(texts map[*part]string) (column.Field, map[*part][]byte) {
	rows := map[*part][]byte{}
types:
	for _, t := range folderTypes {
		for p, text := range texts {
			bits, err := t.parse(text)
			if err != nil {
				continue types
			}
			rows[p] = binary.LittleEndian.AppendUint64(nil, bits)[:t.field.ElementSize()]
		}
		return t.field, rows
	}
	for p, text := range texts {
		rows[p] = append([]byte{}, text...)
	}
	return column.Field{Type: "string", Kind: column.Text}, rows
}
