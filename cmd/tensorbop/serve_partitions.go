package main

import (
	"context"
	"errors"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/partition"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A partitionList is a flag's list of partitions, such as 0,2-5.
type partitionList []int

func (l *partitionList) UnmarshalText(text []byte) (err error) {
	*l, err = partition.ParseList(string(text))
	return err
}

// options returns what opens only the listed partitions. One of sources must be a folder
// of partitions, or the list would be ignored.
func (l partitionList) options(ctx context.Context, sources []string) ([]store.Option, error) {
	if len(l) == 0 {
		return nil, nil
	}
	for _, source := range sources {
		dir, err := folder.At(ctx, source)
		if err == nil {
			_, err = folder.Resolve(ctx, dir)
		}
		if kind, ok := errors.AsType[*folder.KindError](err); ok && (kind.Kind == folder.Partitions || kind.Kind == folder.Repository) {
			return []store.Option{store.WithHeldPartitions(l...)}, nil
		}
		if err != nil && folder.IsRemote(source) && !folder.HasFileExtension(source) {
			return nil, err
		}
	}
	return nil, usagef("--hold needs a folder of partitions, or a repository of a partitioned table")
}
