package selection

import "github.com/tensorbop/tensorbop/internal/retype"

// Flags tell what a conversion did to a tensor. They are the flags of a shard.
type Flags uint8

const (
	// Overflowed marks a shard in which a value became infinite or NaN.
	Overflowed Flags = 1 << iota
	// Flushed marks the last shard of a tensor that became all zeros.
	Flushed
	// Unscaled marks the last shard of quantized weights whose scale was not applied.
	Unscaled
)

// FinalFlags returns the flags that concern the whole item, if data at offset is the
// end of its bytes. They need no earlier shard, since a pull may resume anywhere.
func (it *Item) FinalFlags(data []byte, offset int64) (flags Flags, err error) {
	if offset+int64(len(data)) < it.Size() {
		return 0, nil
	}
	if it.unscaled {
		flags = Unscaled
	}
	if !it.Converted() || !retype.AllZero(data, it.DType) {
		return flags, nil
	}
	if zero, err := it.allZero(); !zero {
		return flags, err
	}
	stored := *it
	stored.DType = it.Entry.DType
	if zero, err := stored.allZero(); zero || err != nil {
		return flags, err
	}
	return flags | Flushed, nil
}

// allZero reads the result up to its first value that is not zero.
func (it *Item) allZero() (bool, error) {
	size := it.Size()
	buffer := make([]byte, min(size, 64<<10))
	for at := int64(0); at < size; at += int64(len(buffer)) {
		buffer = buffer[:min(int64(len(buffer)), size-at)]
		if _, err := it.Fill(buffer, at, nil, false); err != nil || !retype.AllZero(buffer, it.DType) {
			return false, err
		}
	}
	return true, nil
}
