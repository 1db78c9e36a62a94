package s3_test

import (
	"context"
	"fmt"
	"log"

	"github.com/aws/aws-sdk-go-v2/aws"
	awss3 "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/tensorbop/tensorbop/internal/testing/mockstore"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/remote"
	"github.com/tensorbop/tensorbop/tensor/remote/s3"
	"github.com/tensorbop/tensorbop/tensor/store"
)

func Example() {
	server := mockstore.New() // stands for any S3-compatible store
	defer server.Close()
	// Without this option, the environment configures the client.
	client := s3.WithClient(awss3.New(awss3.Options{BaseEndpoint: aws.String(server.URL), Region: "us-east-1", UsePathStyle: true}))

	bias := tensor.Tensor{Name: "bias", DType: tensor.U8, Shape: tensor.Shape{3}, Data: []byte{1, 2, 3}}
	if err := store.Write("s3://bucket/model/", []tensor.Tensor{bias}, client); err != nil {
		log.Fatal(err)
	}
	f, err := remote.Open(context.Background(), "s3://bucket/model/", client)
	if err != nil {
		log.Fatal(err)
	}
	defer f.Close()
	t, err := f.Tensor("bias")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s %v %d\n", t.Name, t.DType, t.Data)
	// Output: bias U8 [1 2 3]
}
