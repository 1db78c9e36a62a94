module github.com/tensorbop/tensorbop/examples/prometheus

go 1.26.0

replace github.com/tensorbop/tensorbop => ../..
