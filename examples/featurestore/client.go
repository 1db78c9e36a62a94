package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"reflect"
	"time"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
)

// fetch is one request, whose rows all come from one version of the table. A missing user is nil.
func fetch(ctx context.Context, client *tensorrpc.Client, ids []int64) ([]*user, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	got, err := client.Lookup(ctx, tensorrpc.LookupQuery{Columns: []string{"day", "spend", "embedding"}, SignedIDs: ids})
	if err != nil {
		return nil, err
	}
	days, err1 := tensor.View[int32](got.Columns[0].Tensor)
	spends, err2 := tensor.View[float32](got.Columns[1].Tensor)
	embeddings, err3 := tensor.View[float32](got.Columns[2].Tensor)
	if err := errors.Join(err1, err2, err3); err != nil {
		return nil, err
	}
	users := make([]*user, len(ids))
	for i, id := range ids {
		users[i] = &user{ID: id, Day: days[i], Spend: &spends[i], Embedding: embeddings[i*dimensions:][:dimensions]}
	}
	for _, i := range got.Columns[1].Nulls {
		users[i].Spend = nil
	}
	for _, i := range got.Missing {
		users[i] = nil
	}
	return users, nil
}

// queryUntilUpdated fetches random users, and checks every value, until the answers are of day 2.
func queryUntilUpdated(ctx context.Context, client *tensorrpc.Client, users int) error {
	for day := 1; day == 1; time.Sleep(time.Millisecond) {
		ids := []int64{0, deletedUser, int64(users)}
		for range 50 {
			ids = append(ids, rand.Int64N(int64(users)), rand.Int64N(int64(users/changeEvery))*changeEvery)
		}
		got, err := fetch(ctx, client, ids)
		if err != nil {
			return err
		}
		if got[0] != nil {
			day = int(got[0].Day)
		}
		for i, id := range ids {
			if want, exists := userOn(id, users, day); exists != (got[i] != nil) || exists && !reflect.DeepEqual(*got[i], want) {
				return fmt.Errorf("the row of user %d is not that of day %d", id, day)
			}
		}
	}
	return nil
}

// show prints a user who changes, one who is deleted, one with a null, and one who is added.
func show(ctx context.Context, out io.Writer, client *tensorrpc.Client, users int) error {
	ids := []int64{0, deletedUser, 2, int64(users)}
	got, err := fetch(ctx, client, ids)
	for i, u := range got {
		switch {
		case u == nil:
			fmt.Fprintf(out, "user %d is missing\n", ids[i])
		case u.Spend == nil:
			fmt.Fprintf(out, "user %d: spend null, embedding %v\n", u.ID, u.Embedding[:3])
		default:
			fmt.Fprintf(out, "user %d: spend %v, embedding %v\n", u.ID, *u.Spend, u.Embedding[:3])
		}
	}
	return err
}
