package npy_test

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/tensor/store"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/tensor/store/internal/formattest"
	"github.com/tensorbop/tensorbop/tensor/store/internal/npy"
)

var (
	letters = string(file("'|u1'", "False", "(6,)", "ABCDEF"))
	object  = string(file("'|O'", "False", "()", "\x80\x04"))
)

// archive zips pairs of a name and a content.
func archive(t testing.TB, method uint16, members ...string) []byte {
	var b bytes.Buffer
	z := zip.NewWriter(&b)
	for i := 0; i < len(members); i += 2 {
		w, err := z.CreateHeader(&zip.FileHeader{Name: members[i], Method: method})
		require.NoError(t, err)
		_, err = w.Write([]byte(members[i+1]))
		require.NoError(t, err)
	}
	require.NoError(t, z.Close())
	return b.Bytes()
}

// patch sets a field of the last entry in an archive's directory.
func patch(z []byte, field int, value uint32) []byte {
	binary.LittleEndian.PutUint32(z[bytes.LastIndex(z, []byte("PK\x01\x02"))+field:], value)
	return z
}

// Offsets in a directory entry.
const flagsField, crcField, storedSizeField, sizeField, offsetField = 8, 16, 20, 24, 42

func TestStoredMembersStayInPlace(t *testing.T) {
	z := archive(t, zip.Store, "dir/", "", "dir/a.npy", letters, "notes.txt", "hello", "o.npy", object, "__MACOSX/._a.npy", "x")
	o := formattest.Options()
	o.MaxDecoded = 0
	c, err := formattest.Read(npy.ReadZip, z, o)
	require.NoError(t, err)
	require.Len(t, c.Tensors, 1)
	require.Equal(t, "dir/a", c.Tensors[0].Name)
	at := bytes.Index(z, []byte("ABCDEF"))
	require.Equal(t, cast.Addr(z[at:]), cast.Addr(c.Tensors[0].Data))
	require.Len(t, c.Warnings, 2)
	require.Contains(t, c.Warnings[1], "pickle")

	require.NoError(t, c.Verify())
	z[at] ^= 1
	require.ErrorIs(t, c.Verify(), format.ErrCorrupt)
}

func TestADamagedStoredMemberIsNeverReturned(t *testing.T) {
	z := archive(t, zip.Store, "a.npy", letters, "b.npy", letters)
	z[bytes.Index(z, []byte("ABCDEF"))] ^= 1
	f, err := formattest.Open(t, "z.npz", z)
	require.NoError(t, err)
	_, err = f.Tensor("b")
	require.NoError(t, err)
	_, err = f.Tensor("a")
	require.ErrorIs(t, err, store.ErrCorrupt)
	table, err := f.Table("a")
	require.NoError(t, err)
	_, err = table.Row(0)
	require.ErrorIs(t, err, store.ErrCorrupt)
	require.ErrorIs(t, table.Gather(make([]byte, 1), table.Info().DType, []int64{0}), store.ErrCorrupt)
	require.ErrorIs(t, store.Convert(t.Context(), f.Name()+".tbop", f), store.ErrCorrupt)

	_, err = formattest.Open(t, "z.npz", z, store.WithChecks(store.CheckOnOpen))
	require.ErrorIs(t, err, store.ErrCorrupt)
	f, err = formattest.Open(t, "z.npz", z, store.WithChecks(store.CheckNever))
	require.NoError(t, err)
	_, err = f.Tensor("a")
	require.NoError(t, err)
}

func TestBadArchivesNameTheCause(t *testing.T) {
	one := func(method uint16) []byte { return archive(t, method, "a.npy", letters) }
	for cause, content := range map[string][]byte{
		"cut short or damaged":        one(zip.Store)[:100],
		"cut short: it takes":         patch(one(zip.Store), storedSizeField, 1<<20),
		"cannot read its zip header":  patch(one(zip.Store), offsetField, 3),
		"encrypted":                   patch(one(zip.Store), flagsField, 1),
		"compression method 14":       patch(one(zip.Store), flagsField, 14<<16),
		"CRC-32":                      patch(one(zip.Deflate), crcField, 7),
		"cannot inflate to":           patch(one(zip.Deflate), sizeField, 1<<31),
		"does not inflate":            patch(one(zip.Deflate), sizeField, 1000),
		`overlaps tensor`:             patch(archive(t, zip.Store, "a.npy", letters, "b.npy", letters), offsetField, 0),
		"appears twice":               archive(t, zip.Store, "a.npy", letters, "a.npy", letters),
		`member "a.npy": not npy`:     archive(t, zip.Store, "a.npy", "something else"),
		"pickle":                      archive(t, zip.Deflate, "a.npy", object),
		"holds no array":              archive(t, zip.Deflate, "word/document.xml", "<a/>"),
		`"w.npy": dtype "V2" is a 2-`: archive(t, zip.Store, "a.npy", letters, "w.npy", string(file("'<V2'", "False", "()", "12"))),
	} {
		_, err := formattest.Open(t, "bad.npz", content)
		require.ErrorContains(t, err, cause)
	}
}

func TestArchiveLimits(t *testing.T) {
	zeros := string(file("'|u1'", "False", "(1048576,)", strings.Repeat("\x00", 1<<20)))
	z := archive(t, zip.Deflate, "a.npy", zeros, "b.npy", zeros)
	_, err := formattest.Open(t, "z.npz", z, store.WithMaxDecodedSize(int64(2*len(zeros))), store.WithMaxTensors(2))
	require.NoError(t, err)
	_, err = formattest.Open(t, "z.npz", z, store.WithMaxDecodedSize(int64(2*len(zeros)-1)))
	require.ErrorContains(t, err, "WithMaxDecodedSize")
	_, err = formattest.Open(t, "z.npz", z, store.WithMaxTensors(1))
	require.ErrorContains(t, err, "WithMaxTensors")

	var members []string
	for i := range 300 {
		members = append(members, fmt.Sprintf("%01000d.npy", i), letters)
	}
	_, err = formattest.Open(t, "z.npz", archive(t, zip.Store, members...), store.WithMaxHeaderSize(1000))
	require.ErrorContains(t, err, "zip directory is over 1000 bytes")
}

func FuzzReadZip(f *testing.F) {
	formattest.Fuzz(f, npy.DetectZip, npy.ReadZip,
		archive(f, zip.Store), archive(f, zip.Store, "a.npy", letters, "o.npy", object), archive(f, zip.Deflate, "a.npy", letters))
}
