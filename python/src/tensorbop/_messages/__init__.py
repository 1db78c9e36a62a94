"""The records and methods of the TensorStore service, which `go generate` writes."""
