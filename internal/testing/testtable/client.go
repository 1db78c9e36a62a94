package testtable

import (
	"context"
	"slices"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
)

// CheckLookup is [Check] for what a client answers.
func CheckLookup(ctx context.Context, client *tensorrpc.Client, keys []int64, rows int, opts ...tensorrpc.Option) (version int, err error) {
	answer, err := client.Lookup(ctx, tensorrpc.LookupQuery{SignedIDs: keys}, opts...)
	if err != nil {
		return 0, err
	}
	found, got := slices.Repeat([]bool{true}, len(keys)), Room(len(keys))
	for _, i := range answer.Missing {
		found[i] = false
	}
	for c, column := range answer.Columns {
		got[c].Data = column.Data
		for _, i := range column.Nulls {
			got[c].Nulls[i] = true
		}
	}
	return Check(keys, rows, found, got)
}
