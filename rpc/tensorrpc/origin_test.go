package tensorrpc_test

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/remote"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// withOrigin pulls from peers and the bucket into memory and into a file, and requires want.
// peers is called for each. It returns the most that the bucket sent, and the warnings.
func (b *bucket) withOrigin(t *testing.T, want []tensor.Tensor, peers func() *tensorrpc.Client) (sent int64, warned warnings) {
	t.Helper()
	opts := []tensorrpc.Option{tensorrpc.WithOrigin(b.open(t)), warned.option(), tensorrpc.WithRetryTimeout(0), tensorrpc.WithShardSize(64 << 10)}
	client := peers()
	sent = b.sends(func() {
		m, err := client.Pull(t.Context(), opts...)
		require.NoError(t, err)
		requireSame(t, want, m.Tensors)
	})
	for _, opts := range [][]tensorrpc.Option{opts, append(opts, tensorrpc.WithResume())} {
		client, dir := peers(), t.TempDir()
		sent = max(sent, b.sends(func() {
			_, err := client.PullFile(t.Context(), filepath.Join(dir, "out.tbop"), opts...)
			require.NoError(t, err)
		}))
		requireSame(t, want, tensorsOf(t, open(t, filepath.Join(dir, "out.tbop"))))
		require.Len(t, contents(t, dir), 2)
	}
	return sent, warned
}

// warmPeer returns a server of the bucket's file that has all of it in its cache.
func (b *bucket) warmPeer(t *testing.T) *site {
	cache, err := remote.OpenCache(t.TempDir(), 64<<20, nil)
	require.NoError(t, err)
	t.Cleanup(func() { cache.Close() })
	s := b.serve(t, remote.WithCache(cache))
	_, err = s.client.Pull(t.Context())
	require.NoError(t, err)
	return s
}

// dying returns clients of s whose connections are cut after three quarters of the model.
func dying(t *testing.T, s *site) func() *tensorrpc.Client {
	return func() *tensorrpc.Client { return dial(t, newProxy(t, s.url, nil, cutAfter(layersSize*3/4)).url) }
}

func clientOf(t *testing.T, url string, more ...string) func() *tensorrpc.Client {
	return func() *tensorrpc.Client { return dial(t, url, more...) }
}

func TestAProvenPeerIsRelievedHalfway(t *testing.T) {
	tensors := layers("a")
	plain, tbop := upload(t, write(t, "m.safetensors", tensors)), upload(t, write(t, "m.tbop", tensors))
	for b, peer := range map[*bucket]*site{plain: plain.warmPeer(t), tbop: serve(t, write(t, "copy.safetensors", tensors))} {
		sent, warned := b.withOrigin(t, tensors, clientOf(t, peer.url))
		assert.Zero(t, sent, b.key)
		assert.Empty(t, warned, b.key)

		sent, warned = b.withOrigin(t, tensors, dying(t, peer))
		assert.InDelta(t, layersSize/4, sent, 128<<10, b.key)
		assert.Contains(t, warned.String(), "taking the rest from the origin", b.key)
	}
}

func TestAnUnprovenPeerIsNeverJoinedWithTheOrigin(t *testing.T) {
	tensors, nearly := layers("a"), layers("a")
	nearly[0].Data[0] ^= 1 // outside the samples
	b := upload(t, write(t, "m.safetensors", tensors))
	sent, warned := b.withOrigin(t, tensors, clientOf(t, serve(t, write(t, "copy.tbop", tensors)).url))
	assert.LessOrEqual(t, sent, int64(16*16<<10))
	assert.Contains(t, warned.String(), "only samples")

	_, warned = b.withOrigin(t, tensors, dying(t, serve(t, write(t, "copy.tbop", nearly))))
	assert.Contains(t, warned.String(), "starting again from the origin")
}

func TestPeersThatDifferOrAreDownAreLeftOut(t *testing.T) {
	b := upload(t, write(t, "m.safetensors", layers("old"), store.WithMetadata(map[string]string{"step": "1"})))
	stale, down, tensors, step := b.warmPeer(t), serveTensors(t), layers("a"), store.WithMetadata(map[string]string{"step": "1"})
	down.server.Close()
	b.Put(b.key, readFile(t, write(t, "m.safetensors", tensors, step)))
	good := b.warmPeer(t)
	for reason, peer := range map[string]*site{
		"and the origin has":           stale,
		"is not the origin's":          serve(t, write(t, "m.tbop", layers("b"), step)),
		`metadata "step"`:              serve(t, write(t, "m.tbop", tensors)),
		"other tensors":                serve(t, write(t, "m.tbop", tensors[1:], step)),
		"starting without " + down.url: down,
	} {
		sent, warned := b.withOrigin(t, tensors, clientOf(t, peer.url))
		assert.Contains(t, warned.String(), reason)
		assert.GreaterOrEqual(t, sent, int64(layersSize), reason)
		sent, _ = b.withOrigin(t, tensors, clientOf(t, peer.url, good.url))
		assert.Less(t, sent, int64(layersSize/8), reason)
	}
	_, err := good.client.Pull(t.Context(), tensorrpc.WithOrigin(b.open(t)), tensorrpc.WithVersion("v"))
	require.ErrorIs(t, err, errors.ErrUnsupported)
}
