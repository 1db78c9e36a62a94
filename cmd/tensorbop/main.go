// Command tensorbop inspects, converts, serves and fetches tensor files, and
// compiles Bebop schemas. Run "tensorbop --help" for its commands.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// commands is the command line. Each command has a method Run(*env) error.
type commands struct {
	Version kong.VersionFlag `help:"Print the version and exit."`

	Demo    demoCommand    `cmd:"" group:"Tensors" help:"Stream a model between two processes, and check every byte."`
	Ls      lsCommand      `cmd:"" group:"Tensors" help:"List the tensors of a file or a server."`
	Get     getCommand     `cmd:"" group:"Tensors" help:"Print rows of a tensor, by number or by key."`
	Convert convertCommand `cmd:"" group:"Tensors" help:"Write a tensor file in another format or dtype."`
	Update  updateCommand  `cmd:"" group:"Tensors" help:"Write a table with rows replaced, added and deleted."`
	Verify  verifyCommand  `cmd:"" group:"Tensors" help:"Check a file's structure and checksums."`
	Diff    diffCommand    `cmd:"" group:"Tensors" help:"Compare two versions of a model or a table, and write the patch between them."`
	Patch   patchCommand   `cmd:"" group:"Tensors" help:"Apply a patch to the version that it was made from."`
	Serve   serveCommand   `cmd:"" group:"Tensors" help:"Serve tensor files."`
	Pull    pullCommand    `cmd:"" group:"Tensors" help:"Download a server's tensors to a file."`
	Push    pushCommand    `cmd:"" group:"Tensors" help:"Upload a tensor file to a server that allows it."`
	Embed   embedCommand   `cmd:"" group:"Tensors" help:"Embed a file of lines into a keyed table."`
	Call    callCommand    `cmd:"" group:"Tensors" help:"List a server's methods, or call one."`

	Publish  publishCommand  `cmd:"" group:"Repositories" help:"Make a model or a table the current version of a repository."`
	Versions versionsCommand `cmd:"" group:"Repositories" help:"List a repository's versions."`
	Rollback rollbackCommand `cmd:"" group:"Repositories" help:"Make an earlier version the current one."`
	Prune    pruneCommand    `cmd:"" group:"Repositories" help:"Remove a repository's old versions."`

	Build    buildCommand    `cmd:"" group:"Schemas" help:"Compile schemas and generate code."`
	Check    checkCommand    `cmd:"" group:"Schemas" help:"Report the mistakes in schemas."`
	Fmt      fmtCommand      `cmd:"" group:"Schemas" help:"Format schemas in place."`
	Breaking breakingCommand `cmd:"" group:"Schemas" help:"List the changes between two versions of a schema that break the wire."`
	Decode   decodeCommand   `cmd:"" group:"Schemas" help:"Turn a Bebop record into JSON."`
	Encode   encodeCommand   `cmd:"" group:"Schemas" help:"Turn JSON into a Bebop record."`
}

// env is what a command may touch of its process.
type env struct {
	ctx            context.Context // ends on an interrupt, after graceful
	catch          func()          // for graceful; may be nil
	stdin          io.Reader
	stdout, stderr io.Writer
	display        display
	atExit         []func() error // closes what must last as long as the command
}

// usageError is a wrong command line that only a command can notice.
type usageError struct{ error }

func usagef(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// errReported fails a command that has already printed why.
var errReported = errors.New("failed")

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	ctx, catch := onInterrupt()
	os.Exit(run(&env{ctx: ctx, catch: catch, stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}, os.Args[1:]))
}

func newParser(opts ...kong.Option) *kong.Kong {
	return kong.Must(&commands{}, append(opts,
		kong.Name("tensorbop"),
		kong.Description("Moves ML tensors from files and sockets to their users without parsing or copying them. "+
			"In every --max flag, 0 means no limit."),
		kong.Vars{"version": "tensorbop " + version()},
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, FlagsLast: true, WrapUpperBound: 110}),
	)...)
}

// run carries out a command line and returns the exit code.
func run(e *env, args []string) int {
	if len(args) == 0 {
		run(&env{stdout: e.stderr}, []string{"--help"})
		return exitUsage
	}
	switch args[0] { // as the go command has them
	case "help":
		args = slices.Concat(args[1:], []string{"--help"})
	case "version":
		args = []string{"--version"}
	}
	answered := false // by --help or --version
	parser := newParser(kong.Writers(e.stdout, e.stderr), kong.Exit(func(int) { answered = true }))
	command, err := parser.Parse(spellGeneratorFlags(joinNegativeKeys(args)))
	if answered {
		return 0
	}
	if err == nil {
		err = checkSigns(command.Flags())
	}
	if err != nil {
		err = usageError{err}
	} else {
		err = command.Run(e)
		for _, closeOne := range e.atExit {
			_ = closeOne() // all of it was only read
		}
	}
	return e.report(err)
}

// report prints how a command has failed, and returns its exit code.
func (e *env) report(err error) int {
	e.display.clearBar()
	switch {
	case err == nil:
		return 0
	case errors.Is(err, errReported):
		return exitFailure
	case errors.As(err, new(usageError)):
		fmt.Fprintf(e.stderr, "tensorbop: %v\nRun \"tensorbop --help\" or \"tensorbop COMMAND --help\" for usage.\n", err)
		return exitUsage
	case e.ctx.Err() != nil:
		fmt.Fprintln(e.stderr, "tensorbop:", strings.ReplaceAll(err.Error(), e.ctx.Err().Error(), "interrupted"))
		return exitFailure
	default:
		fmt.Fprintln(e.stderr, "tensorbop:", flagNames.Replace(err.Error()))
		return exitFailure
	}
}

// release is the version of a build that carries no module version.
const release = "v0.1.0"

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return release
}
