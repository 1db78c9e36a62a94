package vm

// CannotPopulate lets a test act as an old kernel.
var CannotPopulate = &cannotPopulate
