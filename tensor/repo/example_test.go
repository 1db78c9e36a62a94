package repo_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/patch"
	"github.com/tensorbop/tensorbop/tensor/repo"
)

// publish stands for a trainer, which is usually another process.
func publish(ctx context.Context, r *repo.Repository, step int) {
	weights, err := tensor.New("weights", tensor.Shape{3}, []float32{1, 2, float32(step)})
	if err == nil {
		_, err = r.PublishTensors(ctx, []tensor.Tensor{weights}, map[string]string{"step": fmt.Sprint(step)})
	}
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	ctx := context.Background()
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	r, err := repo.Open(ctx, dir)
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	publish(ctx, r, 100)

	for c, err := range repo.NewFollower(r).Versions(ctx) {
		if err != nil {
			log.Print(err) // the follower tries again
			continue
		}
		weights, _ := c.Files[0].Tensor("weights")
		values, _ := tensor.View[float32](weights)
		fmt.Println(c.Version.Number, c.Version.Metadata, values)
		if c.Version.Number == 2 {
			break
		}
		publish(ctx, r, 200)
	}
	// Output:
	// 1 map[step:100] [1 2 100]
	// 2 map[step:200] [1 2 200]
}

func ExampleFollower_InPlace() {
	ctx := context.Background()
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	r, err := repo.Open(ctx, dir)
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	publish(ctx, r, 100)

	weights := tensor.Tensor{Name: "weights", DType: tensor.F32, Shape: tensor.Shape{3}, Data: make([]byte, 12)}
	for update, err := range repo.NewFollower(r).InPlace(ctx, []patch.Target{{Tensor: weights}}) {
		var changed []patch.Range
		if err == nil {
			changed, err = update.Apply() // between two batches
		}
		if err != nil {
			log.Print(err)
			continue
		}
		values, _ := tensor.View[float32](weights)
		for _, r := range changed {
			fmt.Println(values, "upload", r.Size, "bytes of", r.Name, "at", r.Offset)
		}
		if update.Version.Number == 2 {
			break
		}
		publish(ctx, r, 200)
	}
	// Output:
	// [1 2 100] upload 12 bytes of weights at 0
	// [1 2 200] upload 12 bytes of weights at 0
}
