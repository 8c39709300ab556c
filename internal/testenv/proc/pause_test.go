package proc_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/oncebox/oncebox/internal/testenv"
	"github.com/oncebox/oncebox/internal/testenv/proc"
)

func init() {
	// scribbler writes to its stdout without a break, from other threads than the first.
	proc.Child("scribbler", func(ctx context.Context, _ []string) error {
		for range 4 {
			go func() {
				for {
					_, _ = os.Stdout.WriteString(".")
				}
			}()
		}
		<-ctx.Done()
		return nil
	})
}

func TestNoThreadRunsOnceThePauseHasReturned(t *testing.T) {
	t.Parallel()
	out, err := os.Create(filepath.Join(t.TempDir(), "out"))
	require.NoError(t, err)
	defer out.Close()
	size := func() int64 {
		info, err := out.Stat()
		require.NoError(t, err)
		return info.Size()
	}
	cmd := proc.Self("scribbler")
	cmd.Stdout = out
	p, err := proc.Start(cmd)
	require.NoError(t, err)
	defer p.Kill()

	var written int64
	for range 20 {
		testenv.Eventually(t, "more output", func() bool { return size() > written })
		p.Pause()
		written = size()
		time.Sleep(5 * time.Millisecond) // only makes the test stricter
		require.Equal(t, written, size())
		p.Resume()
	}
	p.Kill()
	p.Pause() // does not wait for a process that has ended
}
