package store_test

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor/store"
)

// These make large inputs, for the tests of limits and of scaling.

var le = binary.LittleEndian

// joined returns format with each number below n, separated by sep.
func joined(n int, format, sep string) string {
	var b []byte
	for i := range n {
		b = append(fmt.Appendf(b, format, i), sep...)
	}
	return strings.TrimSuffix(string(b), sep)
}

// npyBytes returns the start of a file whose header takes size bytes or more.
func npyBytes(descr, shape string, size int) []byte {
	dict := fmt.Sprintf("{'descr': '%s', 'fortran_order': False, 'shape': (%s)}", descr, shape)
	size = max(size, len(dict))
	b := append(le.AppendUint32([]byte("\x93NUMPY\x02\x00"), uint32(size)), dict...)
	return append(b, bytes.Repeat([]byte{' '}, size-len(dict))...)
}

// npzBytes returns an archive of n empty arrays, each with a comment in the directory.
func npzBytes(t testing.TB, n int, comment string) []byte {
	var b bytes.Buffer
	z := zip.NewWriter(&b)
	for i := range n {
		w, err := z.CreateHeader(&zip.FileHeader{Name: fmt.Sprintf("%06d.npy", i), Comment: comment})
		require.NoError(t, err)
		_, err = w.Write(npyBytes("|u1", "0,", 0))
		require.NoError(t, err)
	}
	require.NoError(t, z.Close())
	return b.Bytes()
}

func ggufStart(tensors, entries int) []byte {
	return le.AppendUint64(le.AppendUint64([]byte("GGUF\x03\x00\x00\x00"), uint64(tensors)), uint64(entries))
}

func appendGGUFString(b []byte, s string) []byte {
	return append(le.AppendUint64(b, uint64(len(s))), s...)
}

// ggufTensors returns a file of n empty F32 tensors.
func ggufTensors(n, rank int) []byte {
	b := ggufStart(n, 0)
	for i := range n {
		b = le.AppendUint32(appendGGUFString(b, strconv.Itoa(i)), uint32(rank))
		b = append(b, make([]byte, 8*rank+12)...)
	}
	return b
}

// ggufEntries returns a file of n metadata entries, each with a type and value.
func ggufEntries(n int, kind uint32, value []byte) []byte {
	b := ggufStart(0, n)
	for i := range n {
		b = append(le.AppendUint32(appendGGUFString(b, strconv.Itoa(i)), kind), value...)
	}
	return b
}

// The types of GGUF metadata.
const ggufU8, ggufString, ggufArray = 0, 8, 9

func ggufArrayOf(kind uint32, n int, values []byte) []byte {
	return append(le.AppendUint64(le.AppendUint32(nil, kind), uint64(n)), values...)
}

// tryOpen opens a file and closes it.
func tryOpen(path string, opts ...store.Option) error {
	f, err := store.Open(path, opts...)
	if err != nil {
		return err
	}
	return f.Close()
}
