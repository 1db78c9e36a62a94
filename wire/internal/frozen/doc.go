// Package frozen is code as the first release generated it from frozen.bop. It
// stands for the files that users have generated, which must compile and run
// against every later release.
//
// Never regenerate or edit it. When the generator comes to call something new,
// freeze its output in another package.
package frozen
