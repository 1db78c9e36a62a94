package cache

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/zeebo/xxh3"
)

const (
	blockSize = 1 << 20
	// A block is checked by the page, so that a lookup of one row does not read all of it.
	pageSize = 64 << 10

	magic      = "TBOPCACH\x01\x00\x00\x00\x00\x00\x00\x00" // with the version
	headerSize = len(magic) + 8*blockSize/pageSize
)

// A key names a block of one version of an object.
type key struct {
	object [16]byte
	number int64
}

func objectKey(object, version string) [16]byte {
	sum := sha256.Sum256([]byte(object + "\x00" + version))
	return [16]byte(sum[:])
}

// String returns the name of the block's file.
func (k key) String() string { return fmt.Sprintf("%x-%d.block", k.object, k.number) }

func parseKey(name string) (k key, ok bool) {
	object, number, _ := strings.Cut(strings.TrimSuffix(name, ".block"), "-")
	raw, _ := hex.DecodeString(object)
	copy(k.object[:], raw)
	k.number, _ = strconv.ParseInt(number, 10, 64)
	return k, k.String() == name
}

// pageSum ties a page to its place, so that a file under another block's name fails too.
func (k key) pageSum(page int, data []byte) uint64 {
	return xxh3.HashSeed(data, xxh3.HashString(k.String())+uint64(page))
}

// writeBlock does not sync: a file that a crash has cut short fails its checksums.
func writeBlock(path string, k key, data []byte) error {
	header := make([]byte, headerSize)
	copy(header, magic)
	for page := 0; page*pageSize < len(data); page++ {
		binary.LittleEndian.PutUint64(header[len(magic)+8*page:], k.pageSum(page, data[page*pageSize:min((page+1)*pageSize, len(data))]))
	}
	_ = os.Remove(path) // such as a link, which must not be followed
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if _, err = f.Write(header); err == nil {
		_, err = f.Write(data)
	}
	if err = cmp.Or(err, f.Close()); err != nil {
		_ = os.Remove(path)
	}
	return err
}

// readBlock reads and checks the pages under the bytes from start up to end. block has
// the block's size, and takes each page at its own offset.
func readBlock(path string, k key, block []byte, start, end int) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	start, end = start/pageSize*pageSize, min((end+pageSize-1)/pageSize*pageSize, len(block))
	var header [headerSize]byte
	if _, err = f.ReadAt(header[:], 0); err == nil {
		_, err = f.ReadAt(block[start:end], int64(headerSize+start))
	}
	if err != nil {
		return fmt.Errorf("%s cannot be read to its end: %w", path, err)
	}
	if string(header[:len(magic)]) != magic {
		return fmt.Errorf("%s is no block of this version", path)
	}
	for page := start / pageSize; page*pageSize < end; page++ {
		if k.pageSum(page, block[page*pageSize:min((page+1)*pageSize, end)]) != binary.LittleEndian.Uint64(header[len(magic)+8*page:]) {
			return fmt.Errorf("%s fails its checksum", path)
		}
	}
	return nil
}
