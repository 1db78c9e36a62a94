package seam

import (
	"context"

	"github.com/tensorbop/tensorbop/rpc/internal/link"
)

// A FileRange is mapped memory, with the place in its file that it shows.
type FileRange = link.FileRange

// A FileSender lets a call's responses go from a file to the socket without a copy.
type FileSender interface {
	// SetSource makes each large array of the following responses that lies within
	// source.Data leave by sendfile. The zero FileRange, or the call's end, ends that.
	// The file must stay open until Send returns. The kernel reads it until the client
	// has received the bytes, so a write to the file after Send can still change them.
	SetSource(source FileRange)
}

// FileSenderKey is the key of a call's FileSender in its handler's context.
type FileSenderKey struct{}

// FileSenderFrom returns the FileSender of a handler's call. It is nil unless the
// call has a plain TCP or Unix connection to itself, on Linux, without compression.
func FileSenderFrom(ctx context.Context) FileSender {
	sender, _ := ctx.Value(FileSenderKey{}).(FileSender)
	return sender
}
