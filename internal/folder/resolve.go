package folder

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tensorbop/tensorbop/internal/partition"
)

// The names that transformers gives a model's index, and a model of one file.
const (
	UsualIndex = "model.safetensors.index.json"
	UsualModel = "model.safetensors"
)

// A Kind is a kind of folder that is more than one model's files.
type Kind struct {
	Name string
	// Holds reports whether a folder with these objects is of the kind.
	Holds func(names []string) bool
}

// kinds are tried in order, after an index and before a lone model.
var kinds = []Kind{
	{Partitions, func(names []string) bool { return slices.ContainsFunc(names, partition.IsFileName) }},
	{Repository, func(names []string) bool { return slices.Contains(names, "tensorbop-repository") }},
}

// Partitions names the kind of a folder that holds the partitions of a table.
const Partitions = "partitioned table"

// Repository names the kind of a folder that package repo reads.
const Repository = "repository"

// A KindError reports a folder that does not open as one file. Whoever can read that
// kind of folder looks for this error.
type KindError struct {
	Kind     string
	Location string
	Folder   Folder
	// Names are those of the folder's objects, sorted.
	Names []string
}

func (e *KindError) Error() string {
	return fmt.Sprintf("%s: the folder holds a %s, which does not open as one file", Redact(e.Location), e.Kind)
}

var (
	modelExtensions = []string{".safetensors", ".tbop", ".gguf"}
	arrayExtensions = []string{".npy", ".npz"}
	// numberedPart matches a name such as model-00001-of-00002.gguf.
	numberedPart = regexp.MustCompile(`^(.*)-(\d{5})-of-(\d{5})(\.[A-Za-z]+)$`)
)

// PartNames returns the names of all parts of a series, given that of its first.
// For any other name it returns nil.
func PartNames(first string) (names []string) {
	m := numberedPart.FindStringSubmatch(first)
	if m == nil || m[2] != "00001" {
		return nil
	}
	count, _ := strconv.Atoi(m[3])
	for n := range count {
		names = append(names, fmt.Sprintf("%s-%05d-of-%s%s", m[1], n+1, m[3], m[4]))
	}
	return names
}

// Resolve returns the name of the file that a folder stands for: its index, or else
// its one model. A folder with neither is an error that matches [fs.ErrNotExist].
func Resolve(ctx context.Context, f Folder) (string, error) {
	var names []string
	for e, err := range f.List(ctx, "") {
		if errors.Is(err, errors.ErrUnsupported) {
			return probe(ctx, f)
		}
		if errors.Is(err, fs.ErrPermission) { // a policy may allow reading, and not listing
			if name, probeErr := probe(ctx, f); probeErr == nil {
				return name, nil
			}
		}
		if err != nil {
			return "", err
		}
		if !e.Dir && !strings.HasPrefix(e.Name, ".") {
			names = append(names, e.Name)
		}
	}
	slices.Sort(names)
	candidates := matching(names, isIndex)
	if slices.Contains(candidates, UsualIndex) {
		return UsualIndex, nil
	}
	for _, k := range kinds {
		if len(candidates) == 0 && k.Holds(names) {
			return "", &KindError{k.Name, f.Location(""), f, names}
		}
	}
	for _, extensions := range [][]string{modelExtensions, arrayExtensions} {
		if len(candidates) == 0 {
			candidates = matching(names, func(name string) bool {
				return slices.Contains(extensions, strings.ToLower(path.Ext(name))) && !isLaterPart(name, names)
			})
		}
	}
	return choose(Redact(f.Location("")), candidates, names)
}

func choose(where string, candidates, names []string) (string, error) {
	switch {
	case len(names) == 0:
		return "", noModel(where + ": the folder has no files, or does not exist")
	case len(candidates) == 0:
		return "", noModel(fmt.Sprintf("%s: the folder has no .safetensors, .tbop, .gguf, .npy or .npz file, only %s", where, some(names)))
	case len(candidates) > 1:
		return "", fmt.Errorf("%s: the folder has %d candidates, so name one of them: %s", where, len(candidates), some(candidates))
	}
	if m := numberedPart.FindStringSubmatch(candidates[0]); m != nil && m[3] != "00001" && (m[2] != "00001" || !strings.EqualFold(m[4], ".gguf")) {
		return "", fmt.Errorf("%s: the folder has part of a model, %s, but not the index or first part that opens it", where, candidates[0])
	}
	return candidates[0], nil
}

type noModel string

func (e noModel) Error() string { return string(e) }
func (noModel) Unwrap() error   { return fs.ErrNotExist }

// isIndex also takes the index of a variant, such as model.safetensors.index.fp16.json.
func isIndex(name string) bool {
	return strings.Contains(name, ".safetensors.index.") && strings.HasSuffix(name, ".json")
}

// isLaterPart reports whether name is of a series whose first part is among the sorted names.
func isLaterPart(name string, names []string) bool {
	m := numberedPart.FindStringSubmatch(name)
	if m == nil || m[2] == "00001" {
		return false
	}
	_, found := slices.BinarySearch(names, m[1]+"-00001-of-"+m[3]+m[4])
	return found
}

func matching(names []string, keep func(string) bool) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !keep(name) })
}

func some(names []string) string {
	const most = 32
	var shown []string
	for _, name := range names[:min(len(names), most)] {
		shown = append(shown, strconv.Quote(name))
	}
	if len(names) > most {
		shown = append(shown, "...")
	}
	return strings.Join(shown, ", ")
}

// probe is Resolve for a folder that cannot be listed.
func probe(ctx context.Context, f Folder) (string, error) {
	var refusal error
	for _, name := range []string{UsualIndex, UsualModel} {
		switch s, err := f.Open(ctx, name); {
		case err == nil:
			return name, s.Close()
		case errors.Is(err, fs.ErrPermission): // as a bucket's web address answers for what it lacks
			refusal = err
		case !errors.Is(err, fs.ErrNotExist):
			return "", err
		}
	}
	if refusal != nil {
		return "", refusal
	}
	return "", noModel(fmt.Sprintf("%s: the folder has neither %s nor %s, and a web server's folder cannot be listed: name the file", Redact(f.Location("")), UsualIndex, UsualModel))
}
