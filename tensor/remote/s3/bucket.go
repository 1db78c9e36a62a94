package s3

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"math"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/middleware"
	awss3 "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/tensor/remote/internal/ranged"
)

// A bucket is a [folder.Folder] whose names are keys.
type bucket struct {
	name     string
	client   *awss3.Client
	settings folder.Settings

	region    atomic.Pointer[string] // once a reply has named another than the client's
	anonymous atomic.Bool
	roleOnce  sync.Once
	hasRole   bool
}

func (b *bucket) Location(key string) string { return "s3://" + b.name + "/" + key }

func (b *bucket) List(ctx context.Context, dir string) iter.Seq2[folder.Entry, error] {
	return func(yield func(folder.Entry, error) bool) {
		prefix := folder.Join(dir, "")
		in := awss3.ListObjectsV2Input{Bucket: &b.name, Prefix: &prefix, Delimiter: aws.String("/"), EncodingType: types.EncodingTypeUrl}
		for {
			var page *awss3.ListObjectsV2Output
			err := b.do(ctx, prefix, shortAttempt, func(ctx context.Context, option func(*awss3.Options)) (err error) {
				page, err = b.client.ListObjectsV2(ctx, &in, option)
				return err
			})
			more := err == nil && aws.ToBool(page.IsTruncated)
			if more && (page.NextContinuationToken == nil || *page.NextContinuationToken == aws.ToString(in.ContinuationToken)) {
				err = fmt.Errorf("%s: the listing has more pages, and no way to the next", b.Location(prefix))
			}
			if err != nil {
				yield(folder.Entry{}, err)
				return
			}
			for _, e := range entriesOf(page, prefix) {
				if !yield(e, nil) {
					return
				}
			}
			if in.ContinuationToken = page.NextContinuationToken; !more {
				return
			}
		}
	}
}

// entriesOf leaves out the empty object by which a console marks the folder itself.
func entriesOf(page *awss3.ListObjectsV2Output, prefix string) (entries []folder.Entry) {
	add := func(key string, e folder.Entry) {
		if decoded, err := url.QueryUnescape(key); err == nil && page.EncodingType == types.EncodingTypeUrl {
			key = decoded
		}
		name, below := strings.CutPrefix(key, prefix)
		if e.Name, e.Dir = strings.CutSuffix(name, "/"); below && e.Name != "" {
			entries = append(entries, e)
		}
	}
	for _, o := range page.Contents {
		add(aws.ToString(o.Key), folder.Entry{Size: aws.ToInt64(o.Size), Modified: aws.ToTime(o.LastModified)})
	}
	for _, p := range page.CommonPrefixes {
		add(aws.ToString(p.Prefix), folder.Entry{})
	}
	return entries
}

func (b *bucket) target(key string) ranged.Target {
	get := func(ctx context.Context, request ranged.Request) (r *http.Response, err error) {
		in := awss3.GetObjectInput{Bucket: &b.name, Key: &key, Range: unlessEmpty(request.Range), IfMatch: unlessEmpty(request.Pin.StrongETag())}
		if in.IfMatch == nil { // to name a version takes a permission of its own
			in.VersionId = unlessEmpty(request.Pin.ID)
		}
		err = b.attempt(ctx, func(ctx context.Context, option func(*awss3.Options)) error {
			out, err := b.client.GetObject(ctx, &in, option)
			if err != nil {
				return err
			}
			raw, ok := middleware.GetRawResponse(out.ResultMetadata).(*smithyhttp.Response)
			if !ok {
				return errors.Join(errors.New("the client keeps no raw response"), out.Body.Close())
			}
			r = raw.Response
			r.Body = out.Body
			return nil
		})
		return r, err
	}
	identity := strings.TrimSpace(b.Location(key) + " " + folder.Redact(aws.ToString(b.client.Options().BaseEndpoint)))
	return ranged.Target{Name: b.Location(key), Identity: identity, Get: get, Settings: b.settings}
}

func unlessEmpty(s string) *string {
	if s == "" {
		return nil
	}
	return &s
}

func (b *bucket) Open(ctx context.Context, key string) (source.Source, error) {
	return ranged.Open(ctx, b.target(key))
}

func (b *bucket) Read(ctx context.Context, key string, limit int64) ([]byte, string, error) {
	data, header, err := ranged.ReadAll(ctx, b.target(key), limit)
	if err != nil {
		return nil, "", err
	}
	if tag := header.Get("ETag"); tag != "" {
		return data, tag, nil
	}
	return data, folder.StampOf(data), nil // which no conditional PUT matches
}

func (b *bucket) Swap(ctx context.Context, key string, data []byte, stamp string) (newStamp string, err error) {
	in := awss3.PutObjectInput{Bucket: &b.name, Key: &key, ContentMD5: md5Of(data), IfMatch: unlessEmpty(stamp)}
	if stamp == "" {
		in.IfNoneMatch = aws.String("*")
	}
	inDoubt := false // an attempt may have succeeded without our hearing of it
	err = b.do(ctx, key, shortAttempt, func(ctx context.Context, option func(*awss3.Options)) error {
		in.Body = bytes.NewReader(data)
		out, err := b.client.PutObject(ctx, &in, option)
		if err == nil {
			newStamp = aws.ToString(out.ETag)
		} else if _, failure := describe(err); ranged.StatusOf(failure) == 0 || ranged.StatusOf(failure) >= 500 {
			inDoubt = true
		}
		return err
	})
	if status, ok := errors.AsType[*ranged.StatusError](err); !ok || status.Status != http.StatusPreconditionFailed && status.Code != "NoSuchKey" {
		return newStamp, err
	}
	if inDoubt {
		current, stamp, err := b.Read(ctx, key, math.MaxInt32)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
		if err == nil && bytes.Equal(current, data) {
			return stamp, nil
		}
	}
	return "", ranged.Named(b.Location(key), folder.ErrConflict)
}

func (b *bucket) Delete(ctx context.Context, key string) error {
	err := b.do(ctx, key, shortAttempt, func(ctx context.Context, option func(*awss3.Options)) error {
		_, err := b.client.DeleteObject(ctx, &awss3.DeleteObjectInput{Bucket: &b.name, Key: &key}, option)
		return err
	})
	if status, ok := errors.AsType[*ranged.StatusError](err); ok && status.Code == "NoSuchKey" {
		return nil
	}
	return err
}
