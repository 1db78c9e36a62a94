package gogen

import (
	"path"
	"path/filepath"

	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/descriptor"
)

func (p *printer) descriptorName() string { return p.file.prefix + "_descriptor" }

// embedDescriptor writes the encoded descriptors of the file and of those whose
// types it uses. Their paths are made relative to the file, so that the output
// does not depend on where the compiler ran.
func (p *printer) embedDescriptor() error {
	var set descriptor.DescriptorSet
	for _, f := range closure(p.file) {
		desc := *f.Desc
		desc.Path, desc.Imports, desc.SourceCodeInfo = wire.Some(p.relativePath(f)), nil, nil
		for _, used := range f.uses {
			desc.Imports = append(desc.Imports, p.relativePath(used))
		}
		set.Schemas = append(set.Schemas, desc)
	}
	encoded, err := wire.Marshal(&set)
	if err != nil {
		return err
	}
	// One literal: the compiler takes quadratic time over a long chain of them.
	p.line("const %s = %+q\n", p.descriptorName(), encoded)
	return nil
}

func (p *printer) relativePath(f *file) string {
	base := path.Base(f.Path)
	if f.builtinPackage() != "" {
		return "bebop/" + base
	}
	if importPath := f.pkg.importPath; f.pkg != p.file.pkg {
		return path.Join(importPath, base)
	}
	if f.folder() != p.file.folder() {
		return path.Join(filepath.Base(f.folder()), base)
	}
	return base
}
