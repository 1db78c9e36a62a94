package tensor

import (
	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/vm"
)

// gatherBatch is how many rows are prefetched while the previous ones are copied.
const gatherBatch = 8

// Gather writes the given rows of t to the start of dst, one after another, as
// dtype to. Rows may repeat and come in any order. dst needs len(rows) times
// t.RowSize(to) bytes, and must not overlap t.Data. The dtypes follow the rules
// of [Convert]. Gather does not allocate, and on an error it has written nothing.
func Gather(dst []byte, to DType, t Tensor, rows []int64) error {
	in, out, err := t.checkGather(to, rows)
	if err != nil {
		return err
	}
	if dst, err = destination(dst, int64(len(rows)), out, t.Data); err != nil {
		return t.named(err)
	}
	if len(dst) > 0 {
		gather(dst, to, int(out), t, int(in), rows)
	}
	return nil
}

// checkGather returns the size of a row as it is stored and as dtype to.
func (t Tensor) checkGather(to DType, rows []int64) (in, out int64, err error) {
	if err := t.Validate(); err != nil {
		return 0, 0, err
	}
	if err := CheckConvert(to, t.DType); err != nil {
		return 0, 0, t.named(err)
	}
	if in, err = t.RowSize(t.DType); err != nil {
		return 0, 0, err
	}
	if i := asm.CheckRows(rows, t.Shape[0]); i >= 0 {
		return 0, 0, t.named(fail(ErrRange, "row %d (at position %d of the request) is outside its %d rows", rows[i], i, t.Shape[0]))
	}
	out, err = t.RowSize(to)
	return in, out, err
}

func gather(dst []byte, to DType, out int, t Tensor, in int, rows []int64) {
	vm.PrefaultRows(t.Data, in, rows)
	asm.PrefetchRows(t.Data, in, rows[:min(len(rows), gatherBatch)])
	for len(rows) > 0 {
		batch := rows[:min(len(rows), gatherBatch)]
		rows = rows[len(batch):]
		asm.PrefetchRows(t.Data, in, rows[:min(len(rows), gatherBatch)])
		for _, row := range batch {
			src := t.Data[int(row)*in:][:in]
			vm.Prefault(src)
			convert(dst[:out], to, src, t.DType)
			dst = dst[out:]
		}
	}
}
