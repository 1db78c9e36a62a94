package tensorrpc

import (
	"errors"
	"fmt"

	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A Model is tensors that have been pulled or mapped.
type Model struct {
	// Tensors are in the order in which they were chosen. Their Data is valid until
	// Close if the model is mapped, as long as the memory of [WithArena] or
	// [WithDestination] if that was given, and otherwise for as long as it is held.
	Tensors []tensor.Tensor
	// Metadata is the catalogue's. It is never nil.
	Metadata map[string]string
	// Version identifies the catalogue's content. It is empty after a hand-over.
	Version string

	byName   map[string]tensor.Tensor
	mappings []*mmap.Mapping
}

// newModel returns a model whose tensors have no bytes yet.
func newModel(l *Listing) *Model {
	m := &Model{Tensors: make([]tensor.Tensor, len(l.Tensors)), Metadata: l.Metadata, Version: l.Version}
	for i, t := range l.Tensors {
		m.Tensors[i] = tensor.Tensor{Name: t.Name, DType: t.DType, Shape: t.Shape}
	}
	return m
}

func (m *Model) index() *Model {
	m.byName = make(map[string]tensor.Tensor, len(m.Tensors))
	for _, t := range m.Tensors {
		m.byName[t.Name] = t
	}
	return m
}

// Tensor returns one of m.Tensors, or an error that matches [store.ErrNoTensor].
func (m *Model) Tensor(name string) (tensor.Tensor, error) {
	t, ok := m.byName[name]
	if !ok {
		return t, fmt.Errorf("tensorrpc: %w: %q", store.ErrNoTensor, name)
	}
	return t, nil
}

// Mapped reports whether the tensors are views of files that the server handed over.
func (m *Model) Mapped() bool { return len(m.mappings) > 0 }

// Unchanged returns an error that matches [ErrChanged] if a file that was handed
// over has since been written to, which changes the tensors under their users.
func (m *Model) Unchanged() error {
	for _, mapping := range m.mappings {
		if err := mapping.Unchanged(); err != nil {
			return failed(err)
		}
	}
	return nil
}

// Close unmaps the files that were handed over, after which their tensors must not
// be used. A model that was pulled need not be closed.
func (m *Model) Close() (err error) {
	for _, mapping := range m.mappings {
		err = errors.Join(err, mapping.Close())
	}
	return err
}
