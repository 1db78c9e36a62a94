package tensorrpc

import (
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func TestLimitOnReplacedBuilds(t *testing.T) {
	limittest.Run(t, 256<<20, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			s := NewService(WithOpenOptions(store.WithHeldPartitions(0)))
			defer s.Close()
			load := func(version int64) *store.File {
				dir := filepath.Join(t.TempDir(), "table")
				w, err := store.CreateTable(dir, store.Int64Keys, []store.Column{{Name: "a", DType: tensor.U8}}, store.WithPartitions(2))
				require.NoError(t, err)
				require.NoError(t, store.AppendRows(w, []int64{version}, []store.Values{{Data: []byte{1}}}))
				require.NoError(t, w.Commit())
				require.NoError(t, s.Load(dir))
				time.Sleep(time.Second)
				return s.files[0].Partitions()[0]
			}
			answers := func(f *store.File) bool {
				p, _ := f.Partition()
				set, err := s.acquireBuild(p.Build)
				if err != nil {
					assert.Error(t, f.Unchanged(), "a dropped build is unmapped")
					return false
				}
				set.Release()
				return true
			}
			first, second, third, _ := load(1), load(2), load(3), load(4)
			assert.Equal(t, []bool{false, true, true}, []bool{answers(first), answers(second), answers(third)})
			time.Sleep(5*time.Minute - time.Second)
			assert.True(t, answers(second))
			time.Sleep(2 * time.Second)
			assert.Equal(t, []bool{true, false}, []bool{answers(second), answers(third)})
		})
	}, "Replaced builds of a partitioned table that a server still answers for")
}
