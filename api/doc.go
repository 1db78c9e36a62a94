// Package api has no code. Its folder records what a release promises to keep, and
// its tests fail when the module no longer has it:
//
//   - go.txt: every exported Go name, with its type
//   - cli.txt: every command and flag (tested in cmd/tensorbop)
//   - python.txt: the Python package's names (tested in python/tests)
//   - typescript.txt: the npm package's names (tested in typescript/test)
//   - tensorstore.bop: the methods and records of TensorStore
//
// Lines are added to these files, and never removed or changed.
package api
