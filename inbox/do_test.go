package inbox_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/oncebox/oncebox/dedupe"
	"github.com/oncebox/oncebox/inbox"
	"github.com/oncebox/oncebox/internal/testenv"
	"github.com/oncebox/oncebox/internal/testenv/proxy"
	"github.com/oncebox/oncebox/migrate"
)

func TestDoReplaysItsResultAndRefusesAnotherPayload(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	doReplays(t, r.in, "")

	big := make([]byte, 16<<20+1)
	_, err := r.in.Do(t.Context(), doKey("big"), doPrint, func(ctx context.Context, tx pgx.Tx) ([]byte, error) {
		return big, doInsert(ctx, tx, "big")
	})
	require.ErrorContains(t, err, "the limit is 16777216")
	require.Zero(t, r.effects("big"))

	for _, key := range []dedupe.Key{{}, {Scope: "s"}, {ID: "i"}} {
		_, err := r.in.Do(t.Context(), key, doPrint, func(context.Context, pgx.Tx) ([]byte, error) { panic("ran") })
		require.ErrorContains(t, err, "is empty")
	}
}

func doReplays(t *testing.T, in *inbox.Inbox, prefix string) {
	for i, result := range [][]byte{nil, {}, []byte("\x00\xff'\\x")} {
		key := dedupe.Key{Scope: prefix + "s\x00\xff'", ID: fmt.Sprint(strings.Repeat("\x00'", 2000), i)}
		for n := range 2 {
			got, err := in.Do(t.Context(), key, doPrint, func(context.Context, pgx.Tx) ([]byte, error) {
				require.Zero(t, n, "ran again")
				return result, nil
			})
			require.NoError(t, err)
			require.Equal(t, inbox.Result{Result: result, Duplicate: n == 1}, got)
		}
		got, err := in.Do(t.Context(), key, doOtherPrint, func(context.Context, pgx.Tx) ([]byte, error) { panic("ran") })
		require.ErrorIs(t, err, inbox.ErrConflict)
		require.Zero(t, got)
	}
}

func TestDoRunsOnceForRacingCallers(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	for _, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable} {
		var ins []*inbox.Inbox
		for range 4 {
			ins = append(ins, r.open(r.url, inbox.Config{Isolation: level}, func(c *pgxpool.Config) { c.MaxConns = 1 }))
		}
		for _, age := range []string{"new", "expired"} {
			var runs, firsts atomic.Int64
			doAtOnce(40, func(i int) {
				got, err := ins[i%4].Do(t.Context(), doKey(string(level)), doPrint, func(ctx context.Context, tx pgx.Tx) ([]byte, error) {
					runs.Add(1)
					r.awaitBlocked(3)
					return []byte(age), doInsert(ctx, tx, age+string(level))
				})
				assert.NoError(t, err)
				assert.Equal(t, age, string(got.Result))
				if !got.Duplicate {
					firsts.Add(1)
				}
			})
			require.Equal(t, []int64{1, 1, 1}, []int64{runs.Load(), firsts.Load(), int64(r.effects(age + string(level)))})
			r.expire()
		}
	}
}

func (r *doRig) awaitBlocked(n int) {
	testenv.Eventually(r.t, "callers to wait for the key", func() bool {
		return r.count(`SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`) >= n
	})
}

func TestDoRetriesDeadlocksAndSerializationFailures(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	r.exec(`CREATE TABLE hot (id int PRIMARY KEY, n int); INSERT INTO hot VALUES (0, 0), (1, 0)`)
	for round, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable} {
		in := r.open(r.url, inbox.Config{Isolation: level})
		var runs atomic.Int64
		var both sync.WaitGroup
		both.Add(2)
		doAtOnce(2, func(i int) {
			met := sync.OnceFunc(func() { both.Done(); both.Wait() })
			_, err := in.Do(t.Context(), doKey(fmt.Sprint(level, i)), doPrint, func(ctx context.Context, tx pgx.Tx) ([]byte, error) {
				runs.Add(1)
				_, err := tx.Exec(ctx, `UPDATE hot SET n = n + 1 WHERE id = $1`, i)
				if met(); err == nil {
					_, err = tx.Exec(ctx, `UPDATE hot SET n = n + 1 WHERE id = $1`, 1-i)
				}
				return nil, err
			})
			assert.NoError(t, err)
		})
		require.Greater(t, runs.Load(), int64(2))
		require.Equal(t, 4*(round+1), r.count(`SELECT sum(n) FROM hot`))
	}
}

func TestDoKeepsTheLedgerTrueWhenItsFunctionMisbehaves(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	in := r.open(r.url, inbox.Config{}, func(c *pgxpool.Config) { c.MaxConns = 1 })
	exec := func(sql string) func(context.Context, pgx.Tx) error {
		return func(ctx context.Context, tx pgx.Tx) error { _, _ = tx.Exec(ctx, sql); return nil }
	}
	for i, c := range []struct {
		cause string
		act   func(context.Context, pgx.Tx) error
	}{
		{"no funds", func(context.Context, pgx.Tx) error { return errors.New("no funds") }},
		{"boom", func(context.Context, pgx.Tx) error { panic("boom") }},
		{"called Commit", func(ctx context.Context, tx pgx.Tx) error { _ = tx.Commit(ctx); return nil }},
		{"called Rollback", func(ctx context.Context, tx pgx.Tx) error { _ = tx.Rollback(ctx); return nil }},
		{"ended the transaction", exec("COMMIT")},
		{"ended the transaction", exec("ROLLBACK")},
		{"ended the transaction", exec("ROLLBACK; BEGIN")},
		{"statements failed", exec("SELECT 1/0")},
		{"still open", func(ctx context.Context, tx pgx.Tx) error { _, err := tx.Query(ctx, "SELECT 1"); return err }},
	} {
		id := fmt.Sprint(i)
		err := func() (err error) {
			defer func() {
				if p := recover(); p != nil {
					err = fmt.Errorf("%v", p)
				}
			}()
			_, err = in.Do(t.Context(), doKey(id), doPrint, func(ctx context.Context, tx pgx.Tx) ([]byte, error) {
				require.NoError(t, doInsert(ctx, tx, id))
				return []byte("bad"), c.act(ctx, tx)
			})
			return err
		}()
		require.ErrorContains(t, err, c.cause)
		got, err := r.do(in, id)
		require.NoError(t, err)
		require.Equal(t, inbox.Result{Result: []byte(id)}, got, c.cause)
		require.Equal(t, 1, r.effects(id), c.cause)
	}
}

func TestDoSettlesACommitThatGotNoAnswer(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	p := testenv.PostgresProxy(t, r.url)
	in := r.open(p.URL(), inbox.Config{})
	for id, c := range map[string]struct {
		drop func(proxy.Match) *proxy.Trap
		runs int64
	}{"committed": {p.DropReply, 1}, "never sent": {p.DropRequest, 2}} {
		r.runs.Store(0)
		trap := c.drop(proxy.CommitOfClaims)
		got, err := r.do(in, id)
		require.NoError(t, err)
		require.True(t, trap.HasSprung())
		require.Equal(t, inbox.Result{Result: []byte(id)}, got)
		require.Equal(t, c.runs, r.runs.Load())
		require.Equal(t, 1, r.effects(id))
	}

	trap := p.HoldReply(proxy.CommitOfClaims)
	go func() { <-trap.Sprung(); p.Refuse() }()
	_, err := r.do(in, "outage")
	require.ErrorIs(t, err, inbox.ErrUnknownOutcome)
	require.ErrorContains(t, err, "calling again with the same key is safe")
	p.Resume()
	_, err = r.do(in, "outage")
	require.NoError(t, err)
	require.Equal(t, 1, r.effects("outage"))
}

func TestDoKeepsKeysForTheirRetentionAndSweepsWithoutARun(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	in := r.open(r.url, inbox.Config{SweepEvery: time.Nanosecond, Retention: func(scope string) time.Duration {
		return map[string]time.Duration{"hour": time.Hour, "ever": inbox.Forever}[scope]
	}})
	for _, scope := range []string{"hour", "ever", "default"} {
		_, err := in.Do(t.Context(), dedupe.Key{Scope: scope, ID: "k"}, doPrint, func(context.Context, pgx.Tx) ([]byte, error) { return []byte("r"), nil })
		require.NoError(t, err)
	}
	require.Equal(t, 3, r.count(`SELECT count(*) FROM oncebox.keys WHERE CASE scope WHEN 'ever' THEN expires_at = 'infinity'
		ELSE date_trunc('hour', expires_at - created_at) = CASE scope WHEN 'hour' THEN interval '1 hour' ELSE '14 days' END END`))
	r.expire()
	n := 0
	testenv.Eventually(t, "a new key to sweep the old ones", func() bool {
		n++
		_, err := r.do(in, fmt.Sprint(n))
		require.NoError(t, err)
		return r.count(`SELECT count(*) FROM oncebox.keys WHERE id = 'k'`) == 1
	})
}

func TestDoSaysWhatToRunOnAMissingSchema(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	odd := `odd "$$ name`
	in := r.open(r.url, inbox.Config{Schema: odd})
	_, err := r.do(in, "k")
	require.ErrorContains(t, err, "call migrate.Up")
	require.NoError(t, migrate.Up(t.Context(), r.pool, migrate.Config{Schema: odd}))
	doReplays(t, in, "")
}
