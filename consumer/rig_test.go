package consumer_test

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"go.uber.org/goleak"

	"github.com/oncebox/oncebox/consumer"
	"github.com/oncebox/oncebox/dedupe"
	"github.com/oncebox/oncebox/inbox"
	"github.com/oncebox/oncebox/internal/testenv"
	"github.com/oncebox/oncebox/migrate"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m, goleak.IgnoreCurrent()) }

// effects has no unique key, so that a second effect would show.
const (
	effectsTable = `CREATE TABLE effects (n bigserial, id bytea, key bytea, value bytea)`
	insertEffect = `INSERT INTO effects (id, key, value) VALUES ($1, $2, $3)`
)

// rig is a migrated database, a topic and a group.
type rig struct {
	t     *testing.T
	url   string
	pool  *pgxpool.Pool
	in    *inbox.Inbox
	admin *kadm.Client
	topic string
	group string
	logs  testenv.Text
}

func newRig(t *testing.T, partitions int, topicConfig ...string) *rig {
	t.Helper()
	t.Parallel()
	return newRigOn(t, testenv.DatabaseURL(t), partitions, topicConfig...)
}

func newRigOn(t *testing.T, url string, partitions int, topicConfig ...string) *rig {
	t.Helper()
	r := &rig{t: t, url: url, pool: testenv.Connect(t, url), admin: testenv.Admin(t), topic: testenv.Topic(t, partitions, topicConfig...), group: testenv.Name(t)}
	require.NoError(t, migrate.Up(t.Context(), r.pool, migrate.Config{}))
	r.exec(effectsTable)
	r.in = r.inbox(testenv.Connect(t, url), inbox.Config{})
	return r
}

func (r *rig) inbox(pool *pgxpool.Pool, cfg inbox.Config) *inbox.Inbox {
	cfg.Logger = slog.New(slog.NewMultiHandler(testenv.Logger(r.t).Handler(), slog.NewTextHandler(&r.logs, nil)))
	cfg.SweepEvery = cmp.Or(cfg.SweepEvery, -1)
	in, err := inbox.New(pool, cfg)
	require.NoError(r.t, err)
	return in
}

func (r *rig) config() consumer.Config {
	return consumer.Config{
		Brokers: testenv.Brokers(r.t), Group: r.group, Topics: []string{r.topic}, ID: dedupe.FromHeader("id"),
		CommitEvery: 50 * time.Millisecond, RefreshEvery: 250 * time.Millisecond, SessionTimeout: 6 * time.Second,
		Retry: inbox.Retry{Attempts: 3, FirstDelay: 5 * time.Millisecond},
	}
}

type tweak = func(*consumer.Config)

func (r *rig) consumer(h inbox.Handler, tweaks ...tweak) *consumer.Consumer {
	r.t.Helper()
	cfg := r.config()
	for _, tweak := range tweaks {
		tweak(&cfg)
	}
	c, err := consumer.New(r.in, cfg, h)
	require.NoError(r.t, err)
	return c
}

// running is a consumer whose Run is under way.
type running struct {
	*consumer.Consumer
	t      *testing.T
	cancel context.CancelFunc
	done   chan struct{}
	err    error
}

func (r *rig) start(h inbox.Handler, tweaks ...tweak) *running {
	r.t.Helper()
	return r.run(r.consumer(h, tweaks...))
}

func (r *rig) run(member *consumer.Consumer) *running {
	ctx, cancel := context.WithCancel(context.Background())
	c := &running{Consumer: member, t: r.t, cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(c.done)
		c.err = c.Run(ctx)
	}()
	r.t.Cleanup(c.stop)
	return c
}

func (c *running) stop() {
	c.t.Helper()
	c.cancel()
	<-c.done
	require.NoError(c.t, c.err)
}

// failure waits for Run to fail.
func (c *running) failure() error {
	c.t.Helper()
	await(c.t, "Run to fail", c.done)
	err := c.err
	c.err = nil
	require.Error(c.t, err)
	return err
}

func (c *running) awaitHealthy() {
	c.t.Helper()
	testenv.Eventually(c.t, "the consumer to be healthy", func() bool { return c.Health(c.t.Context()) == nil })
}

func (c *running) awaitUnhealthy(text string) {
	c.t.Helper()
	testenv.Eventually(c.t, "Health to say "+text, func() bool { return strings.Contains(fmt.Sprint(c.Health(c.t.Context())), text) })
}

func await(t *testing.T, what string, done <-chan struct{}) {
	t.Helper()
	select {
	case <-done:
	case <-time.After(testenv.Patience):
		t.Fatal("timed out waiting for " + what)
	}
}

func write(ctx context.Context, tx pgx.Tx, m dedupe.Message) error {
	_, err := tx.Exec(ctx, insertEffect, []byte(m.ID), m.Key, m.Value)
	return err
}

var recorder = inbox.Each(write)

// then writes a message's effect, and lets f decide whether it stands.
func then(f func(context.Context, dedupe.Message) error) inbox.Handler {
	return inbox.Each(func(ctx context.Context, tx pgx.Tx, m dedupe.Message) error {
		if err := write(ctx, tx, m); err != nil {
			return err
		}
		return f(ctx, m)
	})
}

// record makes a message whose value is its id. The key "" stands for none.
func record(id, key string) *kgo.Record {
	rec := &kgo.Record{Value: []byte(id), Headers: []kgo.RecordHeader{{Key: "id", Value: []byte(id)}}}
	if key != "" {
		rec.Key = []byte(key)
	}
	return rec
}

// series makes the messages from and up to to, dealt round some keys. Their ids sort in order.
func series(from, to, keys int) (records []*kgo.Record) {
	for i := from; i < to; i++ {
		records = append(records, record(idOf(i), fmt.Sprint("k", i%keys)))
	}
	return records
}

func idOf(i int) string { return fmt.Sprintf("m%06d", i) }

func (r *rig) produce(records ...*kgo.Record) {
	r.t.Helper()
	testenv.Produce(r.t, r.topic, records...)
}

func (r *rig) exec(sql string, args ...any) {
	r.t.Helper()
	_, err := r.pool.Exec(r.t.Context(), sql, args...)
	require.NoError(r.t, err)
}

func (r *rig) count(from string) (n int) {
	r.t.Helper()
	require.NoError(r.t, r.pool.QueryRow(r.t.Context(), `SELECT count(*) FROM `+from).Scan(&n))
	return n
}

func (r *rig) awaitCount(n int, from string) {
	r.t.Helper()
	testenv.Eventually(r.t, fmt.Sprintf("%d rows in %s", n, from), func() bool { return r.count(from) == n })
}

// effects returns the ids applied, in the order that they were.
func (r *rig) effects() (ids []string) {
	r.t.Helper()
	require.NoError(r.t, r.pool.QueryRow(r.t.Context(), `SELECT array(SELECT encode(id, 'escape') FROM effects ORDER BY n)`).Scan(&ids))
	return ids
}

// requireOnceInOrder checks that n messages of a series took effect, each once and in its key's order.
func (r *rig) requireOnceInOrder(n int) {
	r.t.Helper()
	require.Equal(r.t, n, r.count(`(SELECT DISTINCT id FROM effects) e`), "messages applied")
	require.Equal(r.t, n, r.count(`effects`), "effects")
	require.Zero(r.t, r.count(`(SELECT id < lag(id) OVER (PARTITION BY key ORDER BY n) AS late FROM effects) e WHERE late`), "out of order")
}

// committed returns the group's offset in a partition, or -1.
func (r *rig) committed(partition int32) int64 {
	offsets, err := r.admin.FetchOffsets(r.t.Context(), r.group)
	if o, ok := offsets.Lookup(r.topic, partition); err == nil && ok {
		return o.At
	}
	return -1
}

// awaitCommitted waits until the group has committed all that is in the topic.
func (r *rig) awaitCommitted() {
	r.t.Helper()
	testenv.Eventually(r.t, "the offsets to reach the end", func() bool {
		ends, err := r.admin.ListEndOffsets(r.t.Context(), r.topic)
		for partition, end := range ends[r.topic] {
			if r.committed(partition) != end.Offset {
				return false
			}
		}
		return err == nil && len(ends[r.topic]) > 0
	})
}

// awaitIdle also waits until nothing parked is left to run.
func (r *rig) awaitIdle() {
	r.t.Helper()
	r.awaitCommitted()
	r.awaitCount(0, `oncebox.parked WHERE state <> 'dead'`)
}

// move sets the stopped group's offset as Kafka's own tools do.
func (r *rig) move(partition int32, offset int64) {
	r.t.Helper()
	var offsets kadm.Offsets
	offsets.Add(kadm.Offset{Topic: r.topic, Partition: partition, At: offset, LeaderEpoch: -1})
	testenv.Eventually(r.t, "the group to be empty", func() bool { return r.admin.CommitAllOffsets(r.t.Context(), r.group, offsets) == nil })
}

func (r *rig) dead() []inbox.Dead {
	r.t.Helper()
	dead, err := r.in.ListDead(r.t.Context(), inbox.DeadFilter{}, inbox.DeadPage{Limit: 1000})
	require.NoError(r.t, err)
	return dead
}

func (r *rig) redriveAll() int {
	r.t.Helper()
	n, err := r.in.Redrive(r.t.Context(), inbox.DeadFilter{All: true})
	require.NoError(r.t, err)
	return int(n)
}

// gate lets a test hold a handler at a known point.
type gate struct {
	reached, opened chan struct{}
	reach, open     func()
}

func newGate() *gate {
	g := &gate{reached: make(chan struct{}), opened: make(chan struct{})}
	g.reach, g.open = sync.OnceFunc(func() { close(g.reached) }), sync.OnceFunc(func() { close(g.opened) })
	return g
}

func (g *gate) wait(ctx context.Context) error {
	g.reach()
	select {
	case <-g.opened:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// holdAt holds the message with this id at the gate.
func (g *gate) holdAt(id string) inbox.Handler {
	return then(func(ctx context.Context, m dedupe.Message) error {
		if m.ID != id {
			return nil
		}
		return g.wait(ctx)
	})
}
