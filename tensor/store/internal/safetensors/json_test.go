package safetensors

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"
)

// FuzzMembers checks that an object has the members that package json finds.
func FuzzMembers(f *testing.F) {
	f.Add([]byte(` { "a\"}\\" : [ {"]":"\\"}, -1e3 ] , "n":null,"\u0074":{"x":"y"},"":true } `))
	f.Add([]byte(`{"a":1,"a":2}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		object, err := checkObject("it", text)
		if err != nil {
			return
		}
		want, got := map[string]json.RawMessage{}, map[string]json.RawMessage{}
		require.NoError(t, json.Unmarshal(text, &want))
		err = eachMember(object, func(name string, value []byte) error {
			got[name] = value
			return nil
		})
		if err != nil {
			require.ErrorContains(t, err, "appears twice")
			return
		}
		require.Equal(t, want, got)
	})
}
