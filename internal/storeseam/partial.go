package storeseam

// A Partial makes store.Create write to files that outlast a failure, and take up those of
// an earlier attempt. The caller keeps other writers away from them, and knows which of
// their bytes to trust. Tensors are numbered as they were declared.
type Partial struct {
	// Prefix and a number from 0 make the path of each file. They must be on the file
	// system of the output.
	Prefix string

	// Create sets the rest.

	// ReadAt reads what the files hold in the place of a tensor's bytes.
	ReadAt func(tensor int, p []byte, offset int64) error
	// Adopt counts a range of a tensor as written.
	Adopt func(tensor int, offset, size int64)
}

// WithPartial sets [Opening.Partial].
func WithPartial[O ~func(C), C interface{ options() *Opening }](p *Partial) O {
	return func(c C) { c.options().Partial = p }
}
