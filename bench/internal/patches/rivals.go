package patches

import (
	"crypto/subtle"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/klauspost/compress/zstd"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

// xorPiece is small enough to stay in the cache between the XOR and the compressor.
const xorPiece = 1 << 20

// xorPatch is the XOR of two models, compressed by zstd. It checks nothing.
type xorPatch struct {
	encoder *zstd.Encoder
	decoder *zstd.Decoder
	pieces  [][]byte
	buffer  []byte
}

func newXOR(env *harness.Env, level int) (*xorPatch, error) {
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.EncoderLevelFromZstd(level)), zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false))
	if err != nil {
		return nil, err
	}
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1))
	if err != nil {
		return nil, err
	}
	env.Cleanup(decoder.Close)
	return &xorPatch{encoder: encoder, decoder: decoder, buffer: make([]byte, xorPiece, xorPiece+64)}, nil
}

func (x *xorPatch) make(s step) (size int) {
	if x.pieces == nil {
		x.pieces = make([][]byte, len(s.old)/xorPiece)
	}
	for i := range x.pieces {
		subtle.XORBytes(x.buffer, s.old[i*xorPiece:][:xorPiece], s.updated[i*xorPiece:])
		x.pieces[i] = x.encoder.EncodeAll(x.buffer, x.pieces[i][:0])
		size += len(x.pieces[i])
	}
	return size
}

func (x *xorPatch) apply(model []byte) error {
	for i, piece := range x.pieces {
		xor, err := x.decoder.DecodeAll(piece, x.buffer[:0])
		if err != nil {
			return err
		}
		subtle.XORBytes(model[i*xorPiece:], model[i*xorPiece:], xor)
	}
	return nil
}

func (x *xorPatch) maker(s step) maker {
	return maker{
		make:  func() (int, error) { return x.make(s), nil },
		apply: func(dst []byte) error { copy(dst, s.old); return x.apply(dst) },
	}
}

// patchFrom runs the zstd command on files in the page cache. It returns nil if the
// command is not installed or not wanted.
func patchFrom(env *harness.Env, s step, level int) (*maker, error) {
	if !env.Wants("zstd-patch-from") {
		return nil, nil
	}
	if _, err := exec.LookPath("zstd"); err != nil {
		fmt.Fprintln(os.Stderr, "leaving out zstd-patch-from:", err)
		return nil, nil
	}
	dir, err := env.TempDir()
	if err != nil {
		return nil, err
	}
	old, updated, made := filepath.Join(dir, "old"), filepath.Join(dir, "new"), filepath.Join(dir, "patch")
	if err := errors.Join(os.WriteFile(old, s.old, 0o644), os.WriteFile(updated, s.updated, 0o644)); err != nil {
		return nil, err
	}
	run := func(args ...string) ([]byte, error) {
		return exec.Command("zstd", append([]string{"--quiet", "--stdout", "--long=31", "--patch-from=" + old}, args...)...).Output()
	}
	var data []byte
	return &maker{
		make: func() (_ int, err error) {
			data, err = run(fmt.Sprint("-", level), "--single-thread", updated)
			return len(data), err
		},
		apply: func(dst []byte) error {
			if err := os.WriteFile(made, data, 0o644); err != nil {
				return err
			}
			got, err := run("--decompress", made)
			copy(dst, got)
			return err
		},
	}, nil
}
