package tsgen

import (
	"cmp"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
)

// place returns the files to generate, which are the roots and all whose types
// they use, and the path of each one's module without an extension.
func place(m *model.Model, roots []*model.File) ([]*model.File, map[*model.File]string, error) {
	files := slices.Clone(roots)
	for i := 0; i < len(files); i++ {
		for _, used := range uses(files[i]) {
			if !slices.Contains(files, used) {
				files = append(files, used)
			}
		}
	}
	base := commonFolder(roots)
	outputs, owners := map[*model.File]string{}, map[string]*model.File{}
	for _, f := range files {
		output, below := strings.CutPrefix(f.Path, base)
		if !below || !fs.ValidPath(output) {
			output = importedAs(m, f)
		}
		output = strings.TrimSuffix(output, ".bop") + ".bop"
		if other := owners[output]; other != nil {
			return nil, nil, fmt.Errorf("%s and %s would both be written to %s.ts; rename one", other.Path, f.Path, output)
		}
		outputs[f], owners[output] = output, f
	}
	return files, outputs, nil
}

func uses(f *model.File) []*model.File {
	return slices.SortedFunc(maps.Keys(f.Uses), func(a, b *model.File) int { return cmp.Compare(a.Path, b.Path) })
}

// commonFolder returns the folder that holds all the files, with a final slash, or "".
// A built-in file counts only if all are built in.
func commonFolder(files []*model.File) string {
	own := slices.DeleteFunc(slices.Clone(files), func(f *model.File) bool { return path.Dir(f.Path) == "bebop" })
	if len(own) > 0 {
		files = own
	}
	folder, _ := path.Split(files[0].Path)
	for _, f := range files {
		for !strings.HasPrefix(f.Path, folder) {
			folder, _ = path.Split(strings.TrimSuffix(folder, "/"))
		}
	}
	return folder
}

// importedAs returns the longest path by which a schema imports f, or else the name of f.
func importedAs(m *model.Model, f *model.File) string {
	best := path.Base(f.Path)
	for _, importer := range m.Files {
		for _, spelled := range importer.Desc.Imports {
			if p := model.CleanPath(spelled); len(p) > len(best) && fs.ValidPath(p) && model.HasPathSuffix(f.Path, p) {
				best = p
			}
		}
	}
	return best
}

// specifier returns what the module from writes to import the module to.
func specifier(from, to string) string {
	folder, _ := path.Split(from)
	up := ""
	for !strings.HasPrefix(to, folder) {
		folder, _ = path.Split(strings.TrimSuffix(folder, "/"))
		up += "../"
	}
	return cmp.Or(up, "./") + to[len(folder):] + ".js"
}
