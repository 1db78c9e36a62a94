// Package e2e tests tensorbop against real peers: its own command in other
// processes, Python, nginx, Redis, curl and a browser. Each test starts what it
// needs on loopback. It is a module of its own, so that what only these tests
// import stays out of the library's go.mod.
package e2e
