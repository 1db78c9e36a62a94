package pygen

import (
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/schema/internal/model"
)

func (p *printer) record(d *model.Def) {
	if d.IsUnion() {
		p.branchClasses(d)
	}
	p.class = newScope(usedInRecord)
	defer func() { p.class = nil }()
	options := "slots=True, eq=False, repr=False"
	if d.IsMessage() {
		options += ", kw_only=True"
	}
	p.text("\n")
	p.line("@_dataclasses.dataclass(%s)", options)
	p.open("class %s(_wire.Record)", p.names[d])
	p.doc(d.Notes, "The "+model.KindName(d.Kind)+" "+d.FQN+".")
	p.text("")
	p.line("BEBOP_NAME = %q", d.FQN)
	if d.IsUnion() {
		p.class.taken["branch"] = true
		var classes []string
		for _, b := range d.Members {
			classes = append(classes, p.names[b])
		}
		p.text("")
		p.line("branch: %s", strings.Join(append(classes, "_wire.UnknownBranch"), " | "))
	} else {
		p.fields(d)
	}
	p.reader(d)
	p.writer(d)
	p.close()
}

func (p *printer) fields(d *model.Def) {
	if !slices.ContainsFunc(d.Members, func(f *model.Member) bool { return !isLean(f.Type) }) {
		p.line("_charges = False")
	}
	for _, f := range d.Members {
		p.class.taken[p.names[f]] = true
	}
	matrices := map[*model.Member]string{}
	for _, f := range d.Members {
		if batchVector(f.Type) != nil {
			matrices[f] = p.class.claim(strings.TrimRight(p.names[f], "_") + "_matrix")
		}
	}
	for i, f := range d.Members {
		if i == 0 {
			p.text("")
		}
		if d.IsMessage() {
			p.line("%s: %s | None = None", p.names[f], p.annotation(f.Type))
		} else {
			p.line("%s: %s", p.names[f], p.annotation(f.Type))
		}
		p.doc(f.Notes, "")
	}
	for _, f := range d.Members {
		if vector := batchVector(f.Type); vector != nil {
			p.text("")
			p.open("def %s(self) -> %s", matrices[f], p.annotation(vector.Type))
			p.doc(model.Notes{}, "Returns the vectors of `"+p.names[f]+"` as rows: a view if they are as decoded, else a copy.")
			p.line("return _c.matrix(self.%s, %q, %s)", p.names[f], p.names[vector], dtype(vector.Type))
			p.close()
		}
	}
}

// branchClasses prints a class for each branch that names an existing type, which several may share.
func (p *printer) branchClasses(d *model.Def) {
	p.class = newScope(nil)
	p.class.taken["value"] = true
	for _, b := range d.Members {
		if !b.Inline {
			p.text("\n")
			p.line("@_dataclasses.dataclass(slots=True)")
			p.open("class %s(_c.Holder)", p.names[b])
			p.doc(b.Notes, "The branch "+b.Name+" of "+d.FQN+".")
			p.text("")
			p.line("value: %s", p.ref(b.Type.Def))
			p.close()
		}
	}
}
