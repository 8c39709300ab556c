package outbox

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"
	"go.uber.org/goleak"

	"github.com/oncebox/oncebox/dedupe"
	"github.com/oncebox/oncebox/internal/testenv"
	"github.com/oncebox/oncebox/internal/testenv/proxy"
	"github.com/oncebox/oncebox/migrate"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a migrated database and its outbox.
type rig struct {
	*Outbox
	t   testing.TB
	url string
}

func newRig(t testing.TB) rig { return rigOn(t, testenv.DatabaseURL(t), Config{}) }

func rigOn(t testing.TB, url string, cfg Config, tune ...func(*pgxpool.Config)) rig {
	pool := testenv.Connect(t, url, tune...)
	require.NoError(t, migrate.Up(t.Context(), pool, migrate.Config{Schema: cfg.Schema}))
	out, err := New(pool, cfg)
	require.NoError(t, err)
	return rig{Outbox: out, t: t, url: url}
}

func (r rig) try(ms ...Message) error {
	return pgx.BeginFunc(r.t.Context(), r.pool, func(tx pgx.Tx) error { return r.Enqueue(r.t.Context(), tx, ms...) })
}

func (r rig) put(ms ...Message) {
	r.t.Helper()
	require.NoError(r.t, r.try(ms...))
}

// begin returns an open transaction that has enqueued ms.
func (r rig) begin(ms ...Message) pgx.Tx {
	tx, err := r.pool.Begin(r.t.Context())
	require.NoError(r.t, err)
	r.t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	require.NoError(r.t, r.Enqueue(r.t.Context(), tx, ms...))
	return tx
}

func (r rig) exec(query string, args ...any) {
	r.t.Helper()
	_, err := r.pool.Exec(r.t.Context(), query, args...)
	require.NoError(r.t, err)
}

func (r rig) number(query string, args ...any) (n int64) {
	r.t.Helper()
	require.NoError(r.t, r.pool.QueryRow(r.t.Context(), query, args...).Scan(&n))
	return n
}

func (r rig) status() Status {
	r.t.Helper()
	s, err := r.Status(r.t.Context())
	require.NoError(r.t, err)
	return s
}

func (r rig) await(what string, cond func(Status) bool) {
	r.t.Helper()
	testenv.Eventually(r.t, what, func() bool { return cond(r.status()) })
}

func (r rig) awaitBacklog(n int64) {
	r.t.Helper()
	r.await(fmt.Sprintf("a backlog of %d", n), func(s Status) bool { return s.Backlog == n })
}

// running is a relay whose Run has been called.
type running struct {
	*Relay
	stop func()
}

// start runs a relay until stop is called or the test ends.
func (r rig) start(cfg RelayConfig, tune ...func(*Relay)) running {
	if cfg.Brokers == nil {
		cfg.Brokers = testenv.Brokers(r.t)
	}
	if cfg.Logger == nil {
		cfg.Logger = testenv.Logger(r.t)
	}
	relay, err := NewRelay(r.Outbox, cfg)
	require.NoError(r.t, err)
	for _, f := range tune {
		f(relay)
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- relay.Run(ctx) }()
	stop := sync.OnceFunc(func() { cancel(); require.NoError(r.t, <-done) })
	r.t.Cleanup(stop)
	return running{Relay: relay, stop: stop}
}

// impatient is for a relay that a test stops in the middle of a send.
func impatient(brokers []string) RelayConfig {
	return RelayConfig{Brokers: brokers, DrainTimeout: time.Millisecond}
}

// The relay's statements, as a proxy sees them.
var (
	takesLease = proxy.SQL("term = term + 1")
	loadsPlan  = proxy.SQL("WITH ORDINALITY")
)

// nth matches the n-th request that m does.
func nth(n int, m proxy.Match) proxy.Match {
	return func(req proxy.Request) bool {
		if m(req) {
			n--
		}
		return n == 0
	}
}

func awaitTrap(t testing.TB, trap *proxy.Trap) {
	t.Helper()
	testenv.Eventually(t, "the trapped request", trap.HasSprung)
}

// strand leaves ms in one open plan, by stopping a relay whose send hold caught.
func (r rig) strand(brokers []string, hold func(*proxy.Proxy, proxy.Match) *proxy.Trap, ms ...Message) {
	r.t.Helper()
	p := testenv.KafkaProxy(r.t, brokers...)
	trap := hold(p, proxy.Produce)
	r.put(ms...)
	relay := r.start(impatient(p.Brokers()))
	awaitTrap(r.t, trap)
	relay.stop()
	p.Reset()
	require.Equal(r.t, 1, r.status().OpenPlans)
}

// numbered returns messages with the values from up to to, spread over keys.
func numbered(topic string, keys, from, to int) []Message {
	var ms []Message
	for i := from; i < to; i++ {
		ms = append(ms, Message{Topic: topic, Key: fmt.Appendf(nil, "key-%d", i%keys), Value: []byte(strconv.Itoa(i))})
	}
	return ms
}

// enlarged makes ms too large for the stash, so that each send loads them.
func enlarged(ms []Message) []Message {
	for i := range ms {
		ms[i].Headers = []dedupe.Header{{Key: "padding", Value: make([]byte, stashBytes/pageRows)}}
	}
	return ms
}

// requireOnceInOrder checks records against numbered(_, _, 0, n).
func requireOnceInOrder(t testing.TB, records []*kgo.Record, n int) {
	t.Helper()
	seen, last := make([]bool, n), map[string]int{}
	for _, r := range records {
		i, err := strconv.Atoi(string(r.Value))
		require.NoError(t, err)
		require.False(t, seen[i], "message %d is in the log twice", i)
		if before, ok := last[string(r.Key)]; ok {
			require.Less(t, before, i, "%s is out of order", r.Key)
		}
		seen[i], last[string(r.Key)] = true, i
	}
	require.Equal(t, n, len(records), "messages were lost") //nolint:testifylint // Len would print every record
}

func values(records []*kgo.Record) []string {
	var all []string
	for _, r := range records {
		all = append(all, string(r.Value))
	}
	return all
}

func headersOf(r *kgo.Record) []dedupe.Header {
	var all []dedupe.Header
	for _, h := range r.Headers {
		all = append(all, dedupe.Header(h))
	}
	return all
}

func header(r *kgo.Record, name string) string {
	v, _ := dedupe.Message{Headers: headersOf(r)}.Header(name)
	return string(v)
}

func keyed(topic, key, value string) Message {
	return Message{Topic: topic, Key: []byte(key), Value: []byte(value)}
}

// keyFor returns a key that goes to the partition.
func keyFor(partition, of int) string {
	for i := 0; ; i++ {
		if key := strconv.Itoa(i); int(keyHash([]byte(key)))%of == partition {
			return key
		}
	}
}

// logBook keeps what a relay logs at Info and above.
type logBook struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBook) logger() *slog.Logger { return slog.New(slog.NewTextHandler(b, nil)) }

func (b *logBook) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBook) count(text string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), text)
}
