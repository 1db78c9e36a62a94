package files

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"os"

	"github.com/parquet-go/parquet-go"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A feature is a row of the feature table: a key and eight columns. One score and one
// spend in ten is null.
type feature struct {
	ID        int64     `parquet:"id"`
	Age       int32     `parquet:"age"`
	Clicks    int64     `parquet:"clicks"`
	Score     *float32  `parquet:"score,optional"`
	Spend     *float64  `parquet:"spend,optional"`
	Rating    float32   `parquet:"rating"`
	Active    bool      `parquet:"active"`
	LastSeen  int64     `parquet:"last_seen"`
	Embedding []float32 `parquet:"embedding,list"`

	score float32 // behind Score, or 0 for a null
	spend float64
}

const featureDimensions = 16

// featureSizes are the bytes of a value of each column.
var featureSizes = []int{4, 8, 4, 8, 4, 1, 8, 4 * featureDimensions}

// packedSize is the size of a row as Redis holds it: the values, and a byte of null bits.
const packedSize = 37 + 4*featureDimensions + 1

func featureID(row int) int64 { return int64(userID(row)) * int64(1-row%2*2) }

// set makes f the given row, in the memory that it has.
func (f *feature) set(row int) {
	random := rand.NewPCG(uint64(row), 8)
	unit := func() float32 { return float32(random.Uint64()>>40) / (1 << 24) }
	bits := random.Uint64()
	*f = feature{
		ID: featureID(row), Age: int32(18 + bits%70), Clicks: int64(bits >> 8 % 5000), Score: &f.score, Spend: &f.spend,
		score: unit(), spend: float64(bits%1_000_000) / 100,
		Rating: unit(), Active: bits>>32&1 == 1, LastSeen: 1_750_000_000 + int64(bits>>40), Embedding: f.Embedding[:0],
	}
	if bits>>16%10 == 0 {
		f.Score, f.score = nil, 0
	}
	if bits>>24%10 == 0 {
		f.Spend, f.spend = nil, 0
	}
	for range featureDimensions {
		f.Embedding = append(f.Embedding, 2*unit()-1)
	}
}

// appendPacked makes f the given row, and appends it as one value.
func (f *feature) appendPacked(b []byte, row int) []byte {
	f.set(row)
	le, nulls := binary.LittleEndian, byte(0)
	if f.Score == nil {
		nulls |= 1 << 2
	}
	if f.Spend == nil {
		nulls |= 1 << 3
	}
	b = le.AppendUint64(le.AppendUint32(b, uint32(f.Age)), uint64(f.Clicks))
	b = le.AppendUint64(le.AppendUint32(b, math.Float32bits(f.score)), math.Float64bits(f.spend))
	if b = append(le.AppendUint32(b, math.Float32bits(f.Rating)), 0); f.Active {
		b[len(b)-1] = 1
	}
	b = le.AppendUint64(b, uint64(f.LastSeen))
	for _, v := range f.Embedding {
		b = le.AppendUint32(b, math.Float32bits(v))
	}
	return append(b, nulls)
}

// writeParquet writes the table as Spark and pyarrow do by default: with Snappy, and in
// row groups of about a million rows.
func writeParquet(env *harness.Env, rows int) (path string, err error) {
	if path, err = tempPath(env, "features.parquet"); err != nil {
		return "", err
	}
	out, err := os.Create(path)
	if err != nil {
		return "", err
	}
	defer out.Close()
	const step = 1024
	w := parquet.NewGenericWriter[feature](out, parquet.Compression(&parquet.Snappy), parquet.MaxRowsPerRowGroup(1<<20), parquet.PageBufferSize(1<<20))
	batch := make([]feature, step)
	for first := 0; first < rows; first += step {
		batch = batch[:min(step, rows-first)]
		for i := range batch {
			batch[i].set(first + i)
		}
		if _, err := w.Write(batch); err != nil {
			return "", err
		}
	}
	if err := w.Close(); err != nil {
		return "", err
	}
	return path, out.Sync() // so that writing it back does not slow the first contender
}

// featureBatches are batches of keys drawn uniformly from the table.
type featureBatches struct {
	rows []int
	ids  []int64
	raw  [][]byte // the keys for Redis
	next int      // shared, as in requests
}

func newFeatureBatches(rows, count int) *featureBatches {
	b, random := &featureBatches{}, rand.New(rand.NewPCG(1, 2))
	raw := make([]byte, 0, 8*count*batchSize)
	for range count * batchSize {
		row := random.IntN(rows)
		raw = binary.LittleEndian.AppendUint64(raw, uint64(featureID(row)))
		b.rows, b.ids, b.raw = append(b.rows, row), append(b.ids, featureID(row)), append(b.raw, raw[len(raw)-8:])
	}
	return b
}

// advance moves to the next batch, and returns its keys.
func (b *featureBatches) advance() []int64 {
	b.next = (b.next + batchSize) % len(b.ids)
	return b.ids[b.next:][:batchSize]
}

// checkPacked compares the rows of the current batch.
func (b *featureBatches) checkPacked(got []byte) error {
	var want []byte
	var f feature
	for _, row := range b.rows[b.next:][:batchSize] {
		want = f.appendPacked(want, row)
	}
	if !bytes.Equal(got, want) {
		return fmt.Errorf("wrong rows for the batch at %d", b.next)
	}
	return nil
}

// checkColumns is checkPacked for an answer by column.
func (b *featureBatches) checkColumns(columns []store.Values) error {
	var packed []byte
	for i := range batchSize {
		var nulls byte
		for c, v := range columns {
			if packed = append(packed, v.Data[i*featureSizes[c]:][:featureSizes[c]]...); v.Nulls[i] {
				nulls |= 1 << c
			}
		}
		packed = append(packed, nulls)
	}
	return b.checkPacked(packed)
}

// checkAnswer is checkPacked for a server's answer.
func (b *featureBatches) checkAnswer(answer tensorrpc.Columns) error {
	if len(answer.Missing) > 0 {
		return fmt.Errorf("%d keys are missing in the batch at %d", len(answer.Missing), b.next)
	}
	columns := make([]store.Values, len(answer.Columns))
	for c, column := range answer.Columns {
		columns[c] = store.Values{Data: column.Data, Nulls: make([]bool, batchSize)}
		for _, i := range column.Nulls {
			columns[c].Nulls[i] = true
		}
	}
	return b.checkColumns(columns)
}
