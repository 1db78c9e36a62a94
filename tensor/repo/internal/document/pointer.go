package document

import (
	"cmp"
	"fmt"
	"math"
	"slices"
)

// PointerName is both the pointer's name in the repository, and its magic.
const PointerName = "tensorbop-repository"

// A Pointer lists a repository's versions. The zero value is that of an empty repository.
type Pointer struct {
	Current   int64     `json:"current"`
	Manifests manifests `json:"manifests"`
}

type manifests []Name

func (m *manifests) UnmarshalJSON(data []byte) (err error) {
	var last int64
	*m, err = decodeList(data, "manifests", math.MaxInt, func(name *Name) error {
		if err := name.check(ManifestExt); err != nil {
			return err
		}
		if name.Number() <= last {
			return fmt.Errorf("it lists version %d after %d", name.Number(), last)
		}
		last = name.Number()
		return nil
	})
	return err
}

// ParsePointer reads and checks a pointer.
func ParsePointer(data []byte) (p Pointer, err error) {
	if err := decode(PointerName, data, &p); err != nil {
		return Pointer{}, err
	}
	if p.Find(p.Current) == "" {
		return Pointer{}, fmt.Errorf("it does not list its current version, %d", p.Current)
	}
	return p, nil
}

// Encode returns the pointer as a document.
func (p Pointer) Encode() ([]byte, error) { return encode(PointerName, p) }

// Find returns the name of a version's manifest, or "".
func (p Pointer) Find(number int64) Name {
	i, found := slices.BinarySearchFunc(p.Manifests, number, func(n Name, number int64) int { return cmp.Compare(n.Number(), number) })
	if !found {
		return ""
	}
	return p.Manifests[i]
}

// Highest returns the number of the version that was published last, or 0.
func (p Pointer) Highest() int64 {
	if len(p.Manifests) == 0 {
		return 0
	}
	return p.Manifests[len(p.Manifests)-1].Number()
}
