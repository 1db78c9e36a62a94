// Package s3 adds s3:// to the sources of package remote, and to the outputs of package
// store. Import it for that effect:
//
//	import _ "github.com/tensorbop/tensorbop/tensor/remote/s3"
//
// It uses the standard AWS configuration: the environment, the shared files, and the role
// of a container or an instance. AWS_ENDPOINT_URL names any other S3-compatible store.
// Where only an instance's role is left to try, a bucket is first read without
// credentials, so a public one never waits for the metadata service.
//
// An output is sent by multipart upload, and appears whole or not at all.
package s3

import (
	"context"
	"fmt"
	"strings"

	awss3 "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/tensorbop/tensorbop/internal/folder"
	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func init() { folder.Register("s3", locate) }

// WithClient makes the requests for a file that is opened or written with client, in
// place of one that the environment configures.
func WithClient(client *awss3.Client) store.Option {
	return storeseam.WithSettings[store.Option](func(s *folder.Settings) { s.Bucket = client })
}

// locate takes the key as it is written, as the AWS command does: nothing in it is escaped.
func locate(ctx context.Context, url string, s folder.Settings) (folder.Folder, string, error) {
	name, key, _ := strings.Cut(url[len("s3://"):], "/")
	if strings.Contains(name, "@") {
		return nil, "", fmt.Errorf("s3://%s: credentials belong in the environment, not in the URL", name[strings.LastIndex(name, "@")+1:])
	}
	if name == "" {
		return nil, "", fmt.Errorf("%s: want s3://bucket/key", url)
	}
	b := &bucket{name: name, settings: s}
	if client, _ := s.Bucket.(*awss3.Client); client != nil {
		b.client = client
		return b, key, nil
	}
	c, err := defaultClient(ctx)
	if err != nil {
		return nil, "", fmt.Errorf("%s: the AWS configuration: %w", url, err)
	}
	b.client = c.client
	b.anonymous.Store(c.onlyInstanceRole)
	return b, key, nil
}
