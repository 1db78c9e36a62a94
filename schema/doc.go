// Package schema compiles Bebop schemas, and works with their records without
// generated code.
//
// [Compile] turns .bop files into a [Set] of descriptors, or into [Diagnostics]
// that list each mistake with its place. From a Set, [Set.Generate] runs code
// generators and [Breaking] lists the changes that break the wire. A [Codec]
// decodes and encodes records by descriptor, as Go values or as JSON. [Format]
// lays out a schema's text. The language is described in docs/schemas.md.
//
// Compiling a schema runs the Lua of its decorators, in a sandbox, and reads
// the environment variables that its constants name. For a schema from an
// untrusted source, pass [WithEnv] and [WithFS].
package schema
