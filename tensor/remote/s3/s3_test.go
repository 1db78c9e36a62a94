package s3_test

import (
	"testing"

	"github.com/tensorbop/tensorbop/internal/testing/foldertest"
	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
)

func start(t *testing.T) *mockstore.Server {
	s := mockstore.Start(t)
	s.Setenv(t)
	return s
}

func TestABucketIsAFolder(t *testing.T) {
	start(t)
	foldertest.Run(t, "s3://bucket/some prefix")
}
