package rpcmsg_test

import (
	"fmt"
	"log"

	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// A proxy or a debugger reads the payload of an error frame like any other record.
func Example() {
	payload := []byte("\x14\x00\x00\x00\x01\x05\x02\x0b\x00\x00\x00no such row\x00\x00")
	var failure rpcmsg.RpcError
	if err := wire.Unmarshal(payload, &failure); err != nil {
		log.Fatal(err)
	}
	fmt.Println(failure.Code.Value, failure.Detail.Value)
	// Output: NOT_FOUND no such row
}
