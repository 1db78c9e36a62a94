package chunk

import (
	"errors"
	"math"
)

const (
	groupRows   = 1 << 16
	maxKeysSize = 1 << 21
)

// A KeyEncoder collects rows and their keys for a keys frame. The zero value is empty.
type KeyEncoder struct {
	group, next         int64
	gaps, lengths, keys []byte
	encoder             Encoder
}

// Empty reports whether nothing has been added since the last Payload.
func (e *KeyEncoder) Empty() bool { return len(e.gaps) == 0 }

// Fits reports whether a row may go in the same frame as those before it.
func (e *KeyEncoder) Fits(row int64, key []byte) bool {
	return e.Empty() || row/groupRows == e.group && len(e.keys)+len(key) <= maxKeysSize
}

// Add adds a row that fits, after those before it.
func (e *KeyEncoder) Add(row int64, key []byte) {
	if e.Empty() {
		e.group, e.next = row/groupRows, row/groupRows*groupRows
	}
	e.gaps, e.next = appendGap(e.gaps, uint32(row-e.next)), row+1
	e.lengths, e.keys = le.AppendUint16(e.lengths, uint16(len(key))), append(e.keys, key...)
}

// Payload returns the frame's payload, valid until the next call, and empties e.
func (e *KeyEncoder) Payload() []byte {
	w := &e.encoder
	w.payload = w.payload[:0]
	for _, n := range []int{int(e.group), len(e.lengths) / 2, len(e.gaps), len(e.keys)} {
		w.payload = le.AppendUint32(w.payload, uint32(n))
	}
	w.payload = w.blocks.append(w.payload, e.gaps, always)
	w.appendPlanes(e.lengths, 2, always)
	w.payload = w.blocks.append(w.payload, e.keys, always)
	e.gaps, e.lengths, e.keys = e.gaps[:0], e.lengths[:0], e.keys[:0]
	return w.payload
}

// A KeyDecoder yields the rows and keys of a keys frame. The zero value is empty.
type KeyDecoder struct {
	firstRow            int64
	positions           []uint32
	gaps, lengths, keys []byte
	taken, offset       int
}

// Decode replaces what d holds with a frame's rows.
func (d *KeyDecoder) Decode(payload []byte) error {
	r := reader{rest: payload}
	d.firstRow, d.taken, d.offset = int64(r.count("the group", 0, math.MaxInt32))*groupRows, 0, 0
	count := r.count("the number of keys", 1, groupRows)
	d.gaps = sized(d.gaps, r.count("the size of the gaps", 1, groupRows))
	d.keys = sized(d.keys, r.count("the size of the keys", 0, maxKeysSize))
	d.lengths = sized(d.lengths, 2*count)
	r.block(d.gaps)
	r.planes(d.lengths, 2)
	r.block(d.keys)
	err := r.end()
	if err == nil {
		d.positions, err = positionsOf(d.positions, d.gaps, count, groupRows)
	}
	var total int64
	for i := range count {
		total += int64(d.length(i))
	}
	if err == nil && total != int64(len(d.keys)) {
		err = errors.New("the keys do not match their lengths")
	}
	if err != nil {
		d.positions = nil
	}
	return err
}

func (d *KeyDecoder) length(i int) int {
	return int(d.lengths[i]) | int(d.lengths[len(d.lengths)/2+i])<<8
}

// Empty reports whether every key has been taken.
func (d *KeyDecoder) Empty() bool { return d.taken >= len(d.positions) }

// Row returns the row of the next key.
func (d *KeyDecoder) Row() int64 { return d.firstRow + int64(d.positions[d.taken]) }

// Take returns the next key, valid until Decode.
func (d *KeyDecoder) Take() []byte {
	key := d.keys[d.offset:][:d.length(d.taken)]
	d.taken, d.offset = d.taken+1, d.offset+len(key)
	return key
}
