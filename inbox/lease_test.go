package inbox_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/oncebox/oncebox/inbox"
	"github.com/oncebox/oncebox/internal/testenv"
	"github.com/oncebox/oncebox/internal/testenv/proxy"
)

var errLeaseTimeout = errors.New("the provider timed out")

func leaseEffect(t *testing.T, in *inbox.Inbox, work inbox.EffectFunc, cfg inbox.EffectConfig) *inbox.Effect {
	if cfg.Duration == 0 {
		cfg.Duration = time.Hour
	}
	e, err := inbox.NewEffect(in, "charge", work, cfg)
	require.NoError(t, err)
	return e
}

// leaseDone is a success whose local write is one effect named after the key.
func leaseDone(l inbox.Lease, result string) inbox.Outcome {
	return inbox.Done([]byte(result)).With(func(ctx context.Context, tx pgx.Tx) error { return doInsert(ctx, tx, l.Key.ID) })
}

func leaseSucceed(_ context.Context, l inbox.Lease) (inbox.Outcome, error) {
	return leaseDone(l, "ok"), nil
}

func leaseTimeOut(context.Context, inbox.Lease) (inbox.Outcome, error) {
	return inbox.Outcome{}, errLeaseTimeout
}

func (r *doRig) runOutLeases() {
	r.exec(`UPDATE oncebox.leases SET held_until = now(), check_at = now()`)
}

func TestNewEffectNamesEveryBadField(t *testing.T) {
	_, err := inbox.NewEffect(nil, "a:b", nil, inbox.EffectConfig{OnFailure: 7, Duration: 30, Timeout: -1, ReconcileEvery: -1})
	for _, want := range []string{"inbox is nil", "work function is nil", `name "a:b"`, "Config.OnFailure", "Config.Duration", "Config.Timeout", "Config.ReconcileEvery"} {
		assert.ErrorContains(t, err, want)
	}
}

func TestEffectRunsOnceForRacingCallersAndHoldsNoConnection(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	var runs, turnedAway atomic.Int64
	var effects []*inbox.Effect
	for _, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable} {
		in := r.open(r.url, inbox.Config{Isolation: level}, func(c *pgxpool.Config) {
			c.MaxConns, c.ConnConfig.RuntimeParams["default_transaction_isolation"] = 1, string(level)
		})
		effects = append(effects, leaseEffect(t, in, func(_ context.Context, l inbox.Lease) (inbox.Outcome, error) {
			runs.Add(1)
			testenv.Eventually(t, "the others to be turned away", func() bool { return turnedAway.Load()+runs.Load() == 30 })
			assert.Equal(t, doKey("k"), l.Key)
			assert.Equal(t, doKey("k").Derive("charge"), l.DownstreamKey)
			return leaseDone(l, "ok"), nil
		}, inbox.EffectConfig{}))
	}
	doAtOnce(30, func(i int) {
		if _, err := effects[i%3].Do(t.Context(), doKey("k"), []byte(`{"a":1}`)); err != nil {
			assert.ErrorIs(t, err, inbox.ErrInFlight)
			turnedAway.Add(1)
		}
	})
	got, err := effects[0].Do(t.Context(), doKey("k"), []byte(`{ "a": 1.0 }`))
	require.NoError(t, err)
	require.Equal(t, inbox.Result{Result: []byte("ok"), Duplicate: true}, got)
	_, err = effects[0].Do(t.Context(), doKey("k"), []byte(`{"a":2}`))
	require.ErrorIs(t, err, inbox.ErrConflict)
	require.Equal(t, []int{1, 1, 0}, []int{int(runs.Load()), r.effects("k"), r.count(`SELECT count(*) FROM oncebox.leases`)})

	email, err := inbox.NewEffect(r.in, "email", leaseSucceed, inbox.EffectConfig{})
	require.NoError(t, err)
	got, err = email.Do(t.Context(), doKey("k"), nil)
	require.NoError(t, err)
	require.False(t, got.Duplicate, "each effect has keys of its own")
}

func TestHeartbeatsKeepALeaseAndItsLossCancelsTheWork(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	p := testenv.PostgresProxy(t, r.url)
	in := r.open(p.URL(), inbox.Config{})
	for id, lose := range map[string]func(){
		"taken":   func() { r.exec(`UPDATE oncebox.leases SET holder = gen_random_uuid()`) },
		"cut off": p.Pause,
	} {
		e := leaseEffect(t, in, func(ctx context.Context, l inbox.Lease) (inbox.Outcome, error) {
			testenv.Eventually(t, "a renewal", func() bool {
				return ctx.Err() != nil || r.count(`SELECT count(*) FROM oncebox.leases WHERE token = $1 AND held_until > started_at + '3.9s'`, l.Token) == 1
			})
			assert.NoError(t, ctx.Err())
			lose()
			<-ctx.Done()
			assert.ErrorIs(t, context.Cause(ctx), inbox.ErrLeaseLost)
			p.Resume()
			return inbox.Outcome{}, ctx.Err()
		}, inbox.EffectConfig{Duration: 3 * time.Second})
		_, err := e.Do(t.Context(), doKey(id), nil)
		require.ErrorIs(t, err, inbox.ErrUnknownOutcome)
		require.ErrorIs(t, err, inbox.ErrLeaseLost)
	}
}

func TestWorkThatHangsLosesItsLeaseAndCannotComplete(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	rescuer := leaseEffect(t, r.in, leaseTimeOut, inbox.EffectConfig{
		Reconcile: func(_ context.Context, l inbox.Lease) (inbox.Outcome, error) { return leaseDone(l, "reconciled"), nil },
	})
	hung := leaseEffect(t, r.in, func(_ context.Context, l inbox.Lease) (inbox.Outcome, error) {
		testenv.Eventually(t, "the lease to be reconciled", func() bool {
			n, err := rescuer.Reconcile(t.Context())
			require.NoError(t, err)
			return n == 1
		})
		return leaseDone(l, "stale"), nil
	}, inbox.EffectConfig{Duration: 300 * time.Millisecond, Timeout: 200 * time.Millisecond})
	got, err := hung.Do(t.Context(), doKey("k"), nil)
	require.NoError(t, err)
	require.Equal(t, inbox.Result{Result: []byte("reconciled"), Duplicate: true}, got)
	require.Equal(t, 1, r.effects("k"))
}

func TestRunReconcilesKeysThatNobodyRetries(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	e := leaseEffect(t, r.in, leaseTimeOut, inbox.EffectConfig{
		Duration: 10 * time.Minute, ReconcileEvery: 10 * time.Millisecond,
		Reconcile: func(_ context.Context, l inbox.Lease) (inbox.Outcome, error) {
			switch string(l.Input) {
			case "done":
				return leaseDone(l, "found"), nil
			case "not done":
				return inbox.NotDone(nil), nil
			case "panics":
				panic("boom")
			}
			return inbox.Outcome{}, nil
		},
	})
	for _, id := range []string{"done", "not done", "panics", "unknown"} {
		_, err := e.Do(t.Context(), doKey(id), []byte(id))
		require.ErrorIs(t, err, inbox.ErrUnknownOutcome)
		require.ErrorIs(t, err, errLeaseTimeout)
	}
	n, err := e.Reconcile(t.Context())
	require.NoError(t, err)
	require.Zero(t, n, "a request may still be on its way to the provider")
	swept, err := r.in.Sweep(t.Context())
	require.NoError(t, err)
	require.Zero(t, swept)

	r.runOutLeases()
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- e.Run(ctx) }()
	testenv.Eventually(t, "two keys to be settled and two put off", func() bool {
		return r.count(`SELECT count(*) FILTER (WHERE checks = 2 AND check_at > now() + '14 min') * 10 + count(*) FROM oncebox.leases`) == 22
	})
	stop()
	require.NoError(t, <-done)
	got, err := e.Do(t.Context(), doKey("done"), []byte("done"))
	require.NoError(t, err)
	require.Equal(t, inbox.Result{Result: []byte("found"), Duplicate: true}, got)
	require.Equal(t, 1, r.effects("done"))
	require.Zero(t, r.count(`SELECT count(*) FROM oncebox.keys WHERE id = 'not done'`))

	lost := leaseEffect(t, r.open(r.url, inbox.Config{Schema: "missing"}), leaseTimeOut, inbox.EffectConfig{})
	require.ErrorContains(t, lost.Run(t.Context()), "call migrate.Up")
}

func TestAnOutcomeCommitsWithItsLocalWritesOrNotAtAll(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	for cause, write := range map[string]func(context.Context, pgx.Tx) error{
		"no such order": func(context.Context, pgx.Tx) error { return errors.New("no such order") },
		"called Commit": func(ctx context.Context, tx pgx.Tx) error { _ = tx.Commit(ctx); return nil },
	} {
		e := leaseEffect(t, r.in, func(_ context.Context, l inbox.Lease) (inbox.Outcome, error) {
			r.runs.Add(1)
			return leaseDone(l, "ok").With(write), nil
		}, inbox.EffectConfig{Reconcile: leaseSucceed})
		_, err := e.Do(t.Context(), doKey(cause), nil)
		require.ErrorIs(t, err, inbox.ErrUnknownOutcome)
		require.ErrorContains(t, err, cause)
		require.Zero(t, r.effects(cause))

		r.runOutLeases()
		_, err = e.Do(t.Context(), doKey(cause), nil)
		require.NoError(t, err)
		require.Equal(t, 1, r.effects(cause))
	}
	require.EqualValues(t, 2, r.runs.Load())
}

func TestAnOutcomeIsRecordedThroughLostRepliesAndACancel(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	p := testenv.PostgresProxy(t, r.url)
	in := r.open(p.URL(), inbox.Config{})
	for id, set := range map[string]func() *proxy.Trap{
		"taking":         func() *proxy.Trap { return p.DropReply(proxy.SQL("'p', 'infinity'")) },
		"commit request": func() *proxy.Trap { return p.DropRequest(proxy.CommitOfClaims) },
		"commit reply":   func() *proxy.Trap { return p.DropReply(proxy.CommitOfClaims) },
	} {
		ctx, cancel := context.WithCancel(t.Context())
		e := leaseEffect(t, in, func(_ context.Context, l inbox.Lease) (inbox.Outcome, error) {
			r.runs.Add(1)
			cancel()
			return leaseDone(l, "ok"), nil
		}, inbox.EffectConfig{})
		trap := set()
		got, err := e.Do(ctx, doKey(id), nil)
		cancel()
		require.NoError(t, err, id)
		require.True(t, trap.HasSprung(), id)
		require.Equal(t, inbox.Result{Result: []byte("ok")}, got, id)
		require.Equal(t, 1, r.effects(id), id)
	}
	require.EqualValues(t, 3, r.runs.Load())
}

func TestARetryDoesNotWaitForTheHoldersLocalWrites(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	// A retry that waited for the key's row would keep its connection meanwhile.
	impatient := r.open(r.url, inbox.Config{}, func(c *pgxpool.Config) { c.ConnConfig.RuntimeParams["lock_timeout"] = "2s" })
	retry := leaseEffect(t, impatient, leaseSucceed, inbox.EffectConfig{Reconcile: leaseSucceed, OnFailure: inbox.RetryFailure})
	for id, outcome := range map[string]inbox.Outcome{"done": inbox.Done(nil), "not done": inbox.NotDone(nil), "failed": inbox.Failed(nil)} {
		var met error
		holder := leaseEffect(t, r.in, func(context.Context, inbox.Lease) (inbox.Outcome, error) {
			return outcome.With(func(ctx context.Context, _ pgx.Tx) error {
				_, met = retry.Do(ctx, doKey(id), nil)
				return nil
			}), nil
		}, inbox.EffectConfig{})
		_, _ = holder.Do(t.Context(), doKey(id), nil)
		assert.ErrorIs(t, met, inbox.ErrInFlight, id)
	}
}

func TestARepeatableEffectIsNotReconciledWhileItsRequestMayBeOnItsWay(t *testing.T) {
	t.Parallel()
	r := doSetup(t)
	landed := false
	e := leaseEffect(t, r.in, func(ctx context.Context, l inbox.Lease) (inbox.Outcome, error) {
		if r.runs.Add(1) == 1 {
			return leaseTimeOut(ctx, l)
		}
		return inbox.NotDone(errors.New("rate limited")), nil
	}, inbox.EffectConfig{Repeatable: true, Reconcile: func(ctx context.Context, l inbox.Lease) (inbox.Outcome, error) {
		if !landed {
			return inbox.NotDone(nil), nil
		}
		return leaseSucceed(ctx, l)
	}})
	for range 2 {
		_, err := e.Do(t.Context(), doKey("k"), nil)
		require.ErrorIs(t, err, inbox.ErrUnknownOutcome)
	}
	landed = true
	r.runOutLeases()
	_, err := e.Reconcile(t.Context())
	require.NoError(t, err)
	require.Equal(t, 1, r.effects("k"), "the charge that landed late is recorded")
}
