package parquet

import (
	"encoding/binary"

	"github.com/parquet-go/parquet-go/format"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor/columnar/internal/column"
)

// oldDictionary is PLAIN_DICTIONARY, which files of format version 1 have for a dictionary and for its indexes.
const oldDictionary format.Encoding = 2

// values decodes the values of a page, which has none for a null.
type values struct {
	leaf     *leaf
	size     int // of an element; 0 for text
	encoding format.Encoding
	data     []byte
	done     int // values read, where data is not consumed from its start

	runs              runs
	lengths, prefixes deltas
	previous          []byte // the last value of DELTA_BYTE_ARRAY

	// dictionary holds the chunk's dictionary as stored, and starts where each of its
	// byte arrays begins, as 32-bit numbers.
	dictionary, starts []byte
	entries            int

	indexes []int32
	stored  []byte
}

// setDictionary keeps a dictionary page's values.
func (v *values) setDictionary(p page, budget *column.Budget) (err error) {
	size := v.leaf.size
	if p.encoding != format.Plain && p.encoding != oldDictionary || v.leaf.physical == format.Boolean {
		return column.Unsupported("a dictionary of %v in the encoding %v", v.leaf.physical, p.encoding)
	}
	if p.count < 0 || size > 0 && p.count > len(p.values)/size || size == 0 && p.count > len(p.values)/4 {
		return errShortPage
	}
	if v.dictionary, err = budget.Resize(v.dictionary, int64(len(p.values))); err != nil {
		return err
	}
	copy(v.dictionary, p.values)
	if size == 0 {
		if v.starts, err = budget.Resize(v.starts, 4*int64(p.count)); err != nil {
			return err
		}
		for i, rest := 0, v.dictionary; i < p.count; i++ {
			binary.LittleEndian.PutUint32(v.starts[4*i:], uint32(len(v.dictionary)-len(rest)))
			if _, rest, err = cutArray(rest); err != nil {
				return err
			}
		}
	}
	v.entries = p.count
	return nil
}

// cutArray splits off bytes that follow their length.
func cutArray(data []byte) (array, rest []byte, err error) {
	if len(data) < 4 || int64(binary.LittleEndian.Uint32(data)) > int64(len(data)-4) {
		return nil, nil, errShortPage
	}
	end := 4 + int(binary.LittleEndian.Uint32(data))
	return data[4:end], data[end:], nil
}

// reset starts on a page of data.
func (v *values) reset(p page) (err error) {
	v.encoding, v.data, v.done, v.previous = p.encoding, p.values, 0, v.previous[:0]
	if v.encoding == oldDictionary {
		v.encoding = format.RLEDictionary
	}
	switch t := v.leaf.physical; {
	case v.encoding == format.Plain:
	case v.encoding == format.RLEDictionary:
		if v.runs = (runs{}); len(v.data) > 0 {
			v.runs = runs{data: v.data[1:], width: uint(v.data[0])}
		}
		if v.runs.width > 32 {
			return column.Malformed("a page has indexes of %d bits", v.runs.width)
		}
	case v.encoding == format.RLE && t == format.Boolean:
		if v.runs = (runs{width: 1}); len(v.data) > 0 {
			v.runs.data, _, err = cutArray(v.data)
		}
	case v.encoding == format.ByteStreamSplit && t != format.Boolean && t != format.ByteArray:
		if len(v.data)%v.leaf.size != 0 {
			return errShortPage
		}
	case v.encoding == format.DeltaBinaryPacked && (t == format.Int32 || t == format.Int64):
		return v.lengths.reset(v.data)
	case v.encoding == format.DeltaByteArray && (t == format.ByteArray || t == format.FixedLenByteArray):
		if err = v.cutDeltas(&v.prefixes); err == nil {
			err = v.cutDeltas(&v.lengths)
		}
	case v.encoding == format.DeltaLengthByteArray && t == format.ByteArray:
		return v.cutDeltas(&v.lengths)
	default:
		return column.Unsupported("%v in the encoding %v", t, p.encoding)
	}
	return err
}

func (v *values) cutDeltas(d *deltas) (err error) {
	if err = d.reset(v.data); err == nil {
		v.data, err = d.rest()
	}
	return err
}

// read adds n elements to b, where n is at most step. If one cannot be converted, it
// returns how many came before.
func (v *values) read(b *column.Block, n int) (int, error) {
	if v.encoding == format.RLEDictionary {
		if err := v.readIndexes(n); err != nil {
			return 0, err
		}
	}
	if v.leaf.size == 0 {
		return v.readArrays(b, n)
	}
	dst, size := b.Extend(n*v.size), v.leaf.size
	if v.leaf.convert == nil {
		return 0, v.readFixed(dst, n)
	}
	if v.stored == nil {
		v.stored = make([]byte, step*size)
	}
	if err := v.readFixed(v.stored[:n*size], n); err != nil {
		return 0, err
	}
	for i := range n {
		if err := v.leaf.convert(dst[i*v.size:][:v.size], v.stored[i*size:][:size]); err != nil {
			return i, err
		}
	}
	return n, nil
}

func (v *values) readIndexes(n int) error {
	if err := v.runs.read(v.indexes[:n]); err != nil {
		return err
	}
	highest := uint32(0)
	for _, index := range v.indexes[:n] {
		highest = max(highest, uint32(index))
	}
	if n > 0 && highest >= uint32(v.entries) {
		return column.Malformed("a page refers to entry %d of a dictionary of %d", highest, v.entries)
	}
	return nil
}

// readFixed fills dst with n values as they are stored, and booleans as bytes.
func (v *values) readFixed(dst []byte, n int) error {
	size := v.leaf.size
	switch v.encoding {
	case format.RLEDictionary:
		switch size {
		case 4:
			gather[[4]byte](dst, v.dictionary, v.indexes[:n])
		case 8:
			gather[[8]byte](dst, v.dictionary, v.indexes[:n])
		default:
			for i, index := range v.indexes[:n] {
				copy(dst[i*size:][:size], v.dictionary[int(index)*size:])
			}
		}
	case format.RLE:
		return v.runs.readBytes(dst, v.indexes)
	case format.ByteStreamSplit:
		count := len(v.data) / size
		if n > count-v.done {
			return errShortPage
		}
		for plane := range size {
			for i, b := range v.data[plane*count+v.done:][:n] {
				dst[i*size+plane] = b
			}
		}
		v.done += n
	case format.DeltaBinaryPacked:
		for i := range n {
			value, err := v.lengths.value()
			if err != nil {
				return err
			}
			if size == 4 {
				binary.LittleEndian.PutUint32(dst[4*i:], uint32(value))
			} else {
				binary.LittleEndian.PutUint64(dst[8*i:], uint64(value))
			}
		}
	case format.DeltaByteArray:
		for i := range n {
			array, err := v.nextArray(i)
			if err != nil || len(array) != size {
				return errShortPage
			}
			copy(dst[i*size:], array)
		}
	default:
		return v.readPlain(dst)
	}
	return nil
}

func gather[T [4]byte | [8]byte](dst, dictionary []byte, indexes []int32) {
	out, entries := cast.Slice[T](dst)[:len(indexes)], cast.Slice[T](dictionary)
	for i, index := range indexes {
		out[i] = entries[index]
	}
}

func (v *values) readPlain(dst []byte) error {
	if v.leaf.physical != format.Boolean {
		if len(dst) > len(v.data) {
			return errShortPage
		}
		v.data = v.data[copy(dst, v.data):]
		return nil
	}
	if (int64(v.done)+int64(len(dst))+7)/8 > int64(len(v.data)) {
		return errShortPage
	}
	for i := range dst {
		dst[i] = v.data[(v.done+i)>>3] >> ((v.done + i) & 7) & 1
	}
	v.done += len(dst)
	return nil
}

func (v *values) readArrays(b *column.Block, n int) (int, error) {
	for i := range n {
		array, err := v.nextArray(i)
		if err == nil && v.leaf.convert != nil {
			err = v.leaf.convert(b.Extend(v.size), array)
		} else if err == nil {
			err = b.AddText(array)
		}
		if err != nil {
			return i, err
		}
	}
	return n, nil
}

// nextArray returns the byte array that is number i of those being read.
func (v *values) nextArray(i int) (array []byte, err error) {
	switch v.encoding {
	case format.Plain:
		array, v.data, err = cutArray(v.data)
		return array, err
	case format.RLEDictionary:
		array, _, err = cutArray(v.dictionary[binary.LittleEndian.Uint32(v.starts[4*int(v.indexes[i]):]):])
		return array, err
	}
	length, err := v.lengths.value()
	if length = int64(int32(length)); err != nil || length < 0 || length > int64(len(v.data)) {
		return nil, errShortPage
	}
	array, v.data = v.data[:length], v.data[length:]
	if v.encoding == format.DeltaLengthByteArray {
		return array, nil
	}
	prefix, err := v.prefixes.value()
	if prefix = int64(int32(prefix)); err != nil || prefix < 0 || prefix > int64(len(v.previous)) {
		return nil, errShortPage
	}
	v.previous = append(v.previous[:prefix], array...)
	return v.previous, nil
}
