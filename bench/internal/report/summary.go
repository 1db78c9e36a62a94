package report

import (
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

// jobs are the rows of the table that opens the page.
var jobs = []struct{ title, group, workload, usual string }{
	{"Pull a 512 MiB model into reused memory", "serve", "pull-reused", "nginx"},
	{"Pull it into fresh memory", "serve", "pull-fresh", "nginx"},
	{"Pull it over TLS", "serve", "pull-tls", "nginx"},
	{"Fetch the row of 1 key over TCP", "serve", "gather-1", "go-redis"},
	{"Fetch the rows of 256 keys over TCP", "serve", "gather-256", "go-redis"},
	{"Look up 256 keys in process", "store", "lookup-string", "bbolt"},
	{"Stream a 1 MiB shard", "transport", "shard-1MiB", "grpc-tuned"},
	{"Stream a 3 KB embedding", "transport", "embedding-stream", "grpc-tuned"},
	{"Make a small call, with 64 callers", "transport", "unary-64", "grpc-tuned"},
	{"Decode a batch of embeddings", "decode", "EmbeddingBatch", "protobuf"},
}

// summary returns the opening table, unless the results lack one of its figures.
func summary(results []harness.Result) (part string, ok bool) {
	var rows [][]string
	for _, job := range jobs {
		w := workload(slices.DeleteFunc(slices.Clone(results), func(r harness.Result) bool { return r.Group != job.group || r.Workload != job.workload }))
		our, hasOurs := w.find(ours)
		usual, hasUsual := w.find(job.usual)
		if !hasOurs || !hasUsual {
			return "", false
		}
		best, _ := w.bestRival()
		against := func(r harness.Result) string { return times(w.speedup(r)) + " " + r.Contender }
		rows = append(rows, []string{job.title, duration(our.NsPerOp), against(usual), against(best)})
	}
	var b strings.Builder
	table(&b, 1, []string{"Job", "Our time", "Our speed against the usual choice", "Against the strongest rival"}, rows)
	return strings.TrimSuffix(b.String(), "\n"), true
}
