package s3

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awss3 "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/tensor/remote/internal/ranged"
)

const (
	// S3 takes 10,000 parts, and an upload's size is not known beforehand. So the parts
	// double in size after each partsPerSize, up to maxPartSize: 1.2 TiB in all.
	firstPartSize = 8 << 20
	maxPartSize   = 256 << 20
	partsPerSize  = 1250
	maxParts      = 10_000
	// uploadMemory bounds the parts that an upload holds, unless two of them take more.
	uploadMemory = 96 << 20
	// An object of up to smallPart bytes takes only the memory that it needs.
	smallPart = 64 << 10
	abortWait = 15 * time.Second
)

func partSize(index int) int { return min(firstPartSize<<(index/partsPerSize), maxPartSize) }

// freeParts passes memory from one shard's upload to the next.
var freeParts = sync.Pool{New: func() any { return new([firstPartSize]byte) }}

func newPart(size int) []byte {
	if size == firstPartSize {
		return freeParts.Get().(*[firstPartSize]byte)[:0]
	}
	return make([]byte, 0, size)
}

// An upload sends each part as soon as it is full. An object of one part is a plain PUT.
type upload struct {
	b   *bucket
	key string
	id  *string // nil until the first part is sent

	ctx     context.Context
	cancel  context.CancelFunc
	senders *errgroup.Group
	sending context.Context // ends when a part fails
	memory  *semaphore.Weighted

	part           []byte
	parts          []*types.CompletedPart
	failure        error
	flushed, ended bool
}

func (b *bucket) Create(ctx context.Context, key string) (folder.Upload, error) {
	u := &upload{b: b, key: key, memory: semaphore.NewWeighted(uploadMemory)}
	u.ctx, u.cancel = context.WithCancel(ctx)
	u.senders, u.sending = errgroup.WithContext(u.ctx)
	return u, nil
}

// md5Of has the store check what it receives. Every S3-compatible store knows this header.
func md5Of(data []byte) *string {
	sum := md5.Sum(data)
	return aws.String(base64.StdEncoding.EncodeToString(sum[:]))
}

func (u *upload) Write(p []byte) (n int, err error) {
	if u.failure == nil && (u.flushed || u.ended) {
		return 0, ranged.Named(u.b.Location(u.key), fs.ErrClosed)
	}
	for n < len(p) && u.failure == nil {
		room := partSize(len(u.parts)) - len(u.part)
		if room == 0 {
			u.failure = u.sendPart()
			continue
		}
		more := p[n:min(len(p), n+room)]
		if size := len(u.part) + len(more); size > smallPart && size > cap(u.part) {
			u.part = append(newPart(partSize(len(u.parts))), u.part...)
		}
		u.part, n = append(u.part, more...), n+len(more)
	}
	return n, u.failure
}

// Start begins the multipart upload, and so shows whether the bucket allows it.
func (u *upload) Start() error {
	return u.b.do(u.ctx, u.key, shortAttempt, func(ctx context.Context, option func(*awss3.Options)) error {
		out, err := u.b.client.CreateMultipartUpload(ctx, &awss3.CreateMultipartUploadInput{Bucket: &u.b.name, Key: &u.key}, option)
		if err == nil {
			u.id = aws.String(aws.ToString(out.UploadId))
		}
		return err
	})
}

// sendPart waits for room, and starts to send the current part.
func (u *upload) sendPart() error {
	if len(u.parts) == maxParts {
		return fmt.Errorf("%s: too large for the %d parts of an upload: write shards", u.b.Location(u.key), maxParts)
	}
	if u.id == nil {
		if err := u.Start(); err != nil {
			return err
		}
	}
	data, weight := u.part, int64(min(len(u.part), uploadMemory))
	if err := u.memory.Acquire(u.sending, weight); err != nil {
		if failure := u.senders.Wait(); failure != nil {
			return failure
		}
		return ranged.Named(u.b.Location(u.key), err)
	}
	done := &types.CompletedPart{PartNumber: aws.Int32(int32(len(u.parts) + 1))}
	u.part, u.parts = nil, append(u.parts, done)
	u.senders.Go(func() error {
		defer u.memory.Release(weight)
		in := awss3.UploadPartInput{Bucket: &u.b.name, Key: &u.key, UploadId: u.id, PartNumber: done.PartNumber, ContentMD5: md5Of(data)}
		attempts := 0
		err := u.b.do(u.sending, u.key, longAttempt, func(ctx context.Context, option func(*awss3.Options)) error {
			in.Body, attempts = bytes.NewReader(data), attempts+1
			out, err := u.b.client.UploadPart(ctx, &in, option)
			if err == nil {
				done.ETag = out.ETag
			}
			return err
		})
		if err == nil && attempts == 1 && cap(data) == firstPartSize { // a failed request may still be reading its body
			freeParts.Put((*[firstPartSize]byte)(data[:firstPartSize]))
		}
		return err
	})
	return nil
}

// Flush holds an object of one part back for Commit's PUT only if it is small, as many
// flushed uploads may wait together.
func (u *upload) Flush() error { return u.flush(len(u.part) > smallPart) }

func (u *upload) flush(multipart bool) error {
	if u.flushed || u.ended || u.failure != nil {
		return u.failure
	}
	if u.flushed = true; multipart || u.id != nil {
		u.failure = u.sendPart()
	}
	if err := u.senders.Wait(); u.failure == nil {
		u.failure = err
	}
	return u.failure
}

func (u *upload) Commit() error {
	if u.ended {
		return ranged.Named(u.b.Location(u.key), fs.ErrClosed)
	}
	err := u.flush(false)
	if err == nil && u.id == nil {
		err = u.put()
	} else if err == nil {
		err = u.complete()
	}
	if err == nil {
		u.id = nil
	}
	return errors.Join(err, u.Abort())
}

func (u *upload) put() error {
	in := awss3.PutObjectInput{Bucket: &u.b.name, Key: &u.key, ContentMD5: md5Of(u.part)}
	return u.b.do(u.ctx, u.key, longAttempt, func(ctx context.Context, option func(*awss3.Options)) error {
		in.Body = bytes.NewReader(u.part)
		_, err := u.b.client.PutObject(ctx, &in, option)
		return err
	})
}

func (u *upload) complete() error {
	all := &types.CompletedMultipartUpload{}
	for _, part := range u.parts {
		all.Parts = append(all.Parts, *part)
	}
	attempts := 0
	err := u.b.do(u.ctx, u.key, longAttempt, func(ctx context.Context, option func(*awss3.Options)) error {
		attempts++
		_, err := u.b.client.CompleteMultipartUpload(ctx, &awss3.CompleteMultipartUploadInput{Bucket: &u.b.name, Key: &u.key, UploadId: u.id, MultipartUpload: all}, option)
		return err
	})
	if attempts > 1 && ranged.StatusOf(err) == http.StatusNotFound && u.isInPlace() { // the first answer was lost
		return nil
	}
	return err
}

// isInPlace reports whether the object has the ETag that S3 derives from these parts.
func (u *upload) isInPlace() bool {
	hash := md5.New()
	for _, part := range u.parts {
		var sum []byte
		if _, err := fmt.Sscanf(strings.Trim(aws.ToString(part.ETag), `"`), "%x", &sum); err != nil {
			return false
		}
		hash.Write(sum)
	}
	s, err := ranged.Open(u.ctx, u.b.target(u.key))
	if err != nil {
		return false
	}
	defer s.Close()
	_, version := s.Identity()
	return strings.HasPrefix(version, fmt.Sprintf(`"%x-%d"`, hash.Sum(nil), len(u.parts)))
}

// Abort works after the upload's context has ended, since parts that stay are paid for.
func (u *upload) Abort() error {
	if u.ended {
		return nil
	}
	u.ended = true
	u.cancel()
	_ = u.senders.Wait()
	if u.part = nil; u.id == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(u.ctx), abortWait)
	defer cancel()
	err := u.b.do(ctx, u.key, shortAttempt, func(ctx context.Context, option func(*awss3.Options)) error {
		_, err := u.b.client.AbortMultipartUpload(ctx, &awss3.AbortMultipartUploadInput{Bucket: &u.b.name, Key: &u.key, UploadId: u.id}, option)
		return err
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the parts of the unfinished upload stay: %w", err)
	}
	return nil
}
