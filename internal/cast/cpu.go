package cast

import "runtime"

// Unaligned reports whether this CPU loads any number from any address.
const Unaligned = runtime.GOARCH == "amd64" || runtime.GOARCH == "arm64" || runtime.GOARCH == "386"

// LittleEndian reports whether this CPU orders bytes as the wire does.
const LittleEndian = runtime.GOARCH != "s390x" && runtime.GOARCH != "ppc64" &&
	runtime.GOARCH != "mips" && runtime.GOARCH != "mips64"
