// Package columnar makes keyed tables from Parquet and Arrow IPC (Feather) data, and
// updates them.
//
// [Open] reads the schema of a file or a folder into a [Dataset]. [Convert] writes its
// numeric columns as a .tbop table, which package store opens. [Update] writes a new
// table from an old one, with rows replaced, added and deleted.
//
// Rows are decoded a batch at a time, so memory does not grow with the data, apart from
// a table's key index. A cut or damaged file is an error that names it and matches
// store.ErrFormat, store.ErrCorrupt or store.ErrLimit. Both formats let writers leave
// out checksums, and a changed value in such a file cannot be noticed.
//
// A source may be a URL if the program imports tensor/remote, and for s3:// also
// tensor/remote/s3. docs/tables.md says what becomes of each type.
package columnar
