package vm

func populate(b []byte) { populateThroughPipe(b) }
