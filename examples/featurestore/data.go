package main

import (
	"context"

	"github.com/parquet-go/parquet-go"

	"github.com/tensorbop/tensorbop/tensor/columnar"
)

// A user is a row, as Spark or DuckDB might export it.
type user struct {
	ID        int64     `parquet:"id"`
	Day       int32     `parquet:"day"` // on which the row was last written
	Spend     *float32  `parquet:"spend,optional"`
	Embedding []float32 `parquet:"embedding,list"`
}

const (
	dimensions = 16
	// On day 2, every hundredth user changes, one is deleted, and one is added after the last.
	changeEvery = 100
	deletedUser = 1
)

// userOn returns a user's row in the table of a day, if it has one.
func userOn(id int64, users, day int) (u user, exists bool) {
	u = user{ID: id, Day: 1}
	if day == 2 && (id%changeEvery == 0 || id == int64(users)) {
		u.Day = 2
	}
	if id%7 != 2 {
		u.Spend = new(float32(id) + 10*float32(u.Day))
	}
	for i := range dimensions {
		u.Embedding = append(u.Embedding, float32(id%50)+float32(i)*float32(u.Day))
	}
	return u, id < int64(users+day-1) && (day == 1 || id != deletedUser)
}

// writeParquet writes the rows that changed on a day, and opens the file.
func writeParquet(ctx context.Context, path string, users, day int) (*columnar.Dataset, error) {
	var rows []user
	for id := range int64(users + 1) {
		if u, exists := userOn(id, users, day); exists && int(u.Day) == day {
			rows = append(rows, u)
		}
	}
	if err := parquet.WriteFile(path, rows); err != nil {
		return nil, err
	}
	return columnar.Open(ctx, path)
}
