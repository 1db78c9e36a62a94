// Package tbop reads and writes the .tbop format, which tbop.bop declares and
// docs/tbop-format.md specifies:
//
//	Header | Index | body: tensors, records, key indexes | checksum table
//
// The index comes first so that a stream can be read in one pass. Its numbers
// have a fixed width, so its size is known before the body is written.
package tbop

//go:generate go run ../../../../cmd/tensorbop build tbop.bop --go_out=.

import (
	"errors"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
	"github.com/tensorbop/tensorbop/wire"
)

const (
	// HeaderSize is the size of a [Header].
	HeaderSize = 40

	magic = "\x89TBOP\r\n\x1a"

	// A file is written in the lowest version that can express it.
	versionFirst  = 1
	versionTables = 2 // rows without keys, int64 keys, shared keys, nulls and partitions

	// A random lookup checks whole blocks, so a block is no more than the page
	// that the lookup reads from disk anyway.
	blockSize    = 4096
	minBlockSize = 512
	maxBlockSize = 1 << 24

	checksumSize = 8
	offsetSize   = 8
	digestSize   = 16
)

// Detect reports whether data starts as a .tbop file does. It lets one byte of
// the magic number differ, so that damage there is reported as damage.
func Detect(data []byte) bool {
	if len(data) < len(magic) {
		return false
	}
	wrong := 0
	for i := range len(magic) {
		if data[i] != magic[i] {
			wrong++
		}
	}
	return wrong <= 1
}

// parseHeader checks and decodes the start of a file.
func parseHeader(data []byte, o format.Options) (h Header, err error) {
	if len(data) < HeaderSize {
		return h, cutShort(uint64(len(data)), HeaderSize)
	}
	if err := wire.Unmarshal(data[:HeaderSize], &h); err != nil {
		return h, err
	}
	switch {
	case string(h.Magic[:]) != magic || h.Checksum != xxh3.Hash(data[:HeaderSize-checksumSize]):
		return h, mismatch(0, HeaderSize, "the header")
	case h.Version < versionFirst || h.Version > versionTables:
		return h, fmt.Errorf("%w: the file is of format version %d, and this release reads up to version %d", errors.ErrUnsupported, h.Version, versionTables)
	case int64(h.IndexSize) > o.MaxHeader:
		return h, format.LimitError("the index's size", uint64(h.IndexSize), o.MaxHeader, "WithMaxHeaderSize")
	case h.FileSize > 1<<62 || h.bodyOffset() > h.FileSize:
		return h, fmt.Errorf("the header gives an index of %d bytes in a file of %d", h.IndexSize, h.FileSize)
	}
	return h, nil
}

func (h *Header) bodyOffset() uint64 { return HeaderSize + uint64(h.IndexSize) }

// appendHeader appends the header of a file with this encoded index.
func appendHeader(b, index []byte, version uint32, fileSize int64) ([]byte, error) {
	h := Header{
		Magic:         [8]byte([]byte(magic)),
		Version:       version,
		IndexSize:     uint32(len(index)),
		FileSize:      uint64(fileSize),
		IndexChecksum: xxh3.Hash(index),
	}
	unsealed, err := wire.Marshal(&h)
	if err != nil {
		return nil, err
	}
	h.Checksum = xxh3.Hash(unsealed[:HeaderSize-checksumSize])
	return wire.Append(b, &h)
}

func mismatch(offset, size int64, part string) error {
	return &format.CorruptError{Offset: offset, Size: size, Part: part, Cause: "checksum mismatch"}
}

func cutShort(have, want uint64) error {
	return &format.CorruptError{Offset: int64(have), Size: int64(want - have), Part: "the end of the file", Cause: "cut short: nothing"}
}
