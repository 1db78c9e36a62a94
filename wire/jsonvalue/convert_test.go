package jsonvalue_test

import (
	"encoding/json"
	"fmt"
	"log"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/tensorbop/tensorbop/wire/jsonvalue"
)

func ExampleNew() {
	var parsed any
	if err := json.Unmarshal([]byte(`{"b": [1.5, true, null], "a": "text", "c": {}}`), &parsed); err != nil {
		log.Fatal(err)
	}
	value, err := jsonvalue.New(parsed)
	if err != nil {
		log.Fatal(err)
	}
	text, err := json.Marshal(value.Interface())
	fmt.Println(string(text), err)
	// Output: {"a":"text","b":[1.5,true,null],"c":{}} <nil>
}

func TestOtherTypesAreRefused(t *testing.T) {
	_, err := jsonvalue.New(map[string]any{"a": []any{1i}})
	assert.EqualError(t, err, "jsonvalue: a complex128 is not a JSON value")
}
