package seam

// Private keeps a method from being matched by a type of another module.
type Private struct{}

// A Lent is the single response of a call, whose memory its handler wants back.
type Lent interface {
	// Written is called at most once, when the server has no more use for the response.
	Written(Private)
}
