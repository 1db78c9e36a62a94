package main

import (
	"bytes"
	"io"
	"math"
	"os"
)

// readInput reads a file, or standard input for "-". It fails with tooLarge for more than limit bytes.
func readInput(e *env, path string, limit int64, tooLarge error) ([]byte, error) {
	limit = min(limit, math.MaxInt-bytes.MinRead)
	var data bytes.Buffer
	in := e.stdin
	if path != "-" {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
			if info.Size() > limit {
				return nil, tooLarge
			}
			data = *bytes.NewBuffer(make([]byte, 0, info.Size()+bytes.MinRead))
		}
		in = f
	}
	n, err := data.ReadFrom(io.LimitReader(in, limit+1))
	if n > limit {
		return nil, tooLarge
	}
	return data.Bytes(), err
}
