package idempotency_test

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/oncebox/oncebox/inbox"
	"github.com/oncebox/oncebox/inbox/idempotency"
	"github.com/oncebox/oncebox/internal/testenv"
	"github.com/oncebox/oncebox/internal/testenv/proxy"
)

func TestEachQueryModeAndPgBouncerGiveTheSameAnswersOnOneConnection(t *testing.T) {
	t.Parallel()
	r := newRig(t, inTransaction)
	bouncer := testenv.StartPgBouncer(t, r.url).URL
	for _, c := range []struct {
		url  string
		mode pgx.QueryExecMode
	}{
		{r.url, pgx.QueryExecModeCacheStatement}, {r.url, pgx.QueryExecModeCacheDescribe}, {r.url, pgx.QueryExecModeDescribeExec},
		{r.url, pgx.QueryExecModeExec}, {r.url, pgx.QueryExecModeSimpleProtocol},
		{bouncer, pgx.QueryExecModeCacheDescribe}, {bouncer, pgx.QueryExecModeExec}, {bouncer, pgx.QueryExecModeSimpleProtocol},
	} {
		t.Run(fmt.Sprint(c.mode, ", PgBouncer ", c.url == bouncer), func(t *testing.T) {
			r := r
			r.pool = testenv.Connect(t, c.url, func(cfg *pgxpool.Config) { cfg.MaxConns, cfg.ConnConfig.DefaultQueryExecMode = 1, c.mode })
			for _, r.backend = range []string{inTransaction, leasePostgres} {
				retryGetsTheSameBytes(t, r)
				failuresCanBeStored(t, r)
				recordShowsStatusAndTimes(t, r)
			}
			unknownOutcomeWaitsForAnOperator(t, r)
		})
	}
	r.pool = testenv.Connect(t, bouncer, func(cfg *pgxpool.Config) { cfg.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeExec })
	retryInFlightIsAnsweredAsChosen(t, r)
}

func TestAHandlerThatLosesARaceRunsAgainOnTheSameBody(t *testing.T) {
	t.Parallel()
	r := newRig(t, inTransaction)
	r.exec(t, `CREATE TABLE hot (n int); INSERT INTO hot VALUES (0)`)
	const bump = `UPDATE hot SET n = n + 1 RETURNING n`
	for _, r.inbox.Isolation = range []pgx.TxIsoLevel{pgx.RepeatableRead, pgx.Serializable} {
		for name, update := range map[string]func(context.Context, pgx.Tx) error{
			"Exec":     func(ctx context.Context, tx pgx.Tx) error { _, err := tx.Exec(ctx, bump); return err },
			"QueryRow": func(ctx context.Context, tx pgx.Tx) error { return tx.QueryRow(ctx, bump).Scan(new(int)) },
			"Query": func(ctx context.Context, tx pgx.Tx) error {
				rows, _ := tx.Query(ctx, bump)
				_, err := pgx.CollectRows(rows, pgx.RowTo[int])
				return err
			},
			"a batch in a savepoint": func(ctx context.Context, tx pgx.Tx) error {
				b := &pgx.Batch{}
				b.Queue(bump)
				return pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return tx.SendBatch(ctx, b).Close() })
			},
		} {
			rival := sync.OnceFunc(func() { r.exec(t, bump) })
			a := r.app(t, idempotency.Config{StoreFailure: idempotency.AllFailures}, func(w http.ResponseWriter, req *http.Request) {
				rival()
				if update(req.Context(), idempotency.Tx(req.Context())) != nil {
					req.Header.Set("Status", "500")
				}
				echo(w, req)
			})
			w := a.post("k", name)
			requireAnswer(t, w, 201, false)
			require.Equal(t, name, w.Body.String())
			a.requireCounts(2, 1)
		}

		servers := []*app{r.app(t, idempotency.Config{InFlight: idempotency.Wait, MaxWait: testenv.Patience}, echo)}
		servers = append(servers, r.app(t, idempotency.Config{InFlight: idempotency.Wait, MaxWait: testenv.Patience}, echo))
		var wg sync.WaitGroup
		for i := range 40 {
			wg.Go(func() { assert.Equal(t, 201, servers[i%2].post(fmt.Sprint(i/8), "", "Tenant", servers[0].tenant).Code) })
		}
		wg.Wait()
		require.Equal(t, 5, r.effects(t, servers[0].tenant))
	}
}

func TestASuccessThatDidNotCommitIsNeverSent(t *testing.T) {
	t.Parallel()
	r := newRig(t, inTransaction)
	r.exec(t, `CREATE TABLE late (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)`)
	exec := func(sql string) func(context.Context) {
		return func(ctx context.Context) { _, _ = idempotency.Tx(ctx).Exec(ctx, sql) }
	}
	for _, misbehave := range []func(context.Context){
		func(ctx context.Context) { _ = idempotency.Tx(ctx).Commit(ctx) },
		exec(`COMMIT`), exec(`ROLLBACK; BEGIN`), exec(`SELECT 1/0`), exec(`INSERT INTO late VALUES (1), (1)`),
		func(ctx context.Context) {
			idempotency.OnCommit(ctx, func(context.Context, pgx.Tx) error { return inbox.ErrFailed })
		},
	} {
		a := r.app(t, idempotency.Config{}, func(w http.ResponseWriter, req *http.Request) {
			misbehave(req.Context())
			echo(w, req)
		})
		requireProblem(t, a.post("k", ""), 500, "rolled-back")
		misbehave = func(context.Context) {}
		requireAnswer(t, a.post("k", ""), 201, false)
		a.requireCounts(2, 1)
	}
}

func TestADatabaseCutOffAfterCommitStillGivesTheFirstResponse(t *testing.T) {
	t.Parallel()
	direct := newRig(t, inTransaction)
	p, r := testenv.PostgresProxy(t, direct.url), direct
	r.pool = testenv.Connect(t, p.URL())
	a := r.app(t, idempotency.Config{}, echo)
	trap := p.DropReply(proxy.Commit)
	requireAnswer(t, a.post("settled", ""), 201, false)
	require.True(t, trap.HasSprung())
	requireAnswer(t, a.post("settled", ""), 201, true)

	ctx, giveUp := context.WithCancel(t.Context())
	defer giveUp()
	trap = p.HoldReply(proxy.CommitOfClaims)
	go func() {
		<-trap.Sprung()
		testenv.Eventually(t, "the commit", func() bool { return direct.effects(t, a.tenant) == 2 })
		p.Refuse()
		giveUp()
	}()
	requireProblem(t, a.serve(a.request("outage", "").WithContext(ctx)), 503, "outcome-unknown")
	requireProblem(t, a.post("outage", ""), 503, "unavailable")
	p.Resume()
	testenv.Eventually(t, "the pool to recover", func() bool { return r.pool.Ping(t.Context()) == nil })
	w := a.post("outage", "")
	requireAnswer(t, w, 201, true)
	require.Equal(t, "2", w.Header().Get("Run"))
	a.requireCounts(2, 2)
}

func TestAFirstRequestCostsNoMoreRoundTripsThanAPlainTransaction(t *testing.T) {
	t.Parallel()
	r := newRig(t, inTransaction)
	trips := &tripCounter{}
	r.inbox.SweepEvery = 1 << 62
	r.pool = testenv.Connect(t, r.url, func(c *pgxpool.Config) { c.ConnConfig.Tracer, c.MaxConns = trips, 1 })
	a := r.app(t, idempotency.Config{}, echo)
	requireAnswer(t, a.post("prepares the connection's statements", "{}"), 201, false)
	require.Equal(t, 4, trips.n, "a new connection takes back its role before it prepares the last ones")
	trips.n = 0
	requireAnswer(t, a.post("k", "{}"), 201, false)
	require.Equal(t, 3, trips.n, "BEGIN, the handler's statement, and COMMIT")
}

type tripCounter struct{ n int }

func (c *tripCounter) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	c.n++
	return ctx
}

func (c *tripCounter) TraceBatchStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceBatchStartData) context.Context {
	c.n++
	return ctx
}

func (*tripCounter) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData)     {}
func (*tripCounter) TraceBatchQuery(context.Context, *pgx.Conn, pgx.TraceBatchQueryData) {}
func (*tripCounter) TraceBatchEnd(context.Context, *pgx.Conn, pgx.TraceBatchEndData)     {}
