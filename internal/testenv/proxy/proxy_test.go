package proxy_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/oncebox/oncebox/internal/testenv"
	"github.com/oncebox/oncebox/internal/testenv/proxy"
)

// echo starts a server that sends greeting and then whatever it receives.
func echo(t testing.TB, greeting string) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	go func() {
		for {
			c, err := l.Accept()
			if err != nil {
				return
			}
			go func() {
				defer c.Close()
				fmt.Fprint(c, greeting)
				_, _ = io.Copy(c, c)
			}()
		}
	}()
	return l.Addr().String()
}

func dial(t testing.TB, addr string) net.Conn {
	c, err := net.Dial("tcp", addr)
	require.NoError(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func next(c net.Conn, within time.Duration) (string, error) {
	_ = c.SetReadDeadline(time.Now().Add(within))
	b := make([]byte, 1)
	_, err := c.Read(b)
	return string(b), err
}

func requireNext(t testing.TB, c net.Conn, want string) {
	t.Helper()
	got, err := next(c, testenv.Patience)
	require.NoError(t, err)
	require.Equal(t, want, got)
}

func TestPauseDelayResetAndRetarget(t *testing.T) {
	t.Parallel()
	p, err := proxy.TCP(echo(t, "a"))
	require.NoError(t, err)
	defer p.Close()
	c := dial(t, p.Addr())
	requireNext(t, c, "a")

	p.Pause()
	fmt.Fprint(c, "x")
	_, err = next(c, 50*time.Millisecond)
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	p.Resume()
	requireNext(t, c, "x")

	p.SetDelay(30 * time.Millisecond)
	start := time.Now()
	fmt.Fprint(c, "y")
	requireNext(t, c, "y")
	require.GreaterOrEqual(t, time.Since(start), 30*time.Millisecond)

	p.Retarget(echo(t, "b"))
	p.Reset()
	_, err = next(c, testenv.Patience)
	require.ErrorIs(t, err, syscall.ECONNRESET)
	requireNext(t, dial(t, p.Addr()), "b")
}

func TestPostgresCommitIsLostOnEitherSide(t *testing.T) {
	t.Parallel()
	url := testenv.DatabaseURL(t)
	direct, p := testenv.Connect(t, url), testenv.PostgresProxy(t, url)
	_, err := direct.Exec(t.Context(), "CREATE TABLE rows ()")
	require.NoError(t, err)
	count := func() (n int) {
		require.NoError(t, direct.QueryRow(t.Context(), "SELECT count(*) FROM rows").Scan(&n))
		return n
	}
	connect := func() *pgx.Conn {
		conn, err := pgx.Connect(t.Context(), p.URL())
		require.NoError(t, err)
		t.Cleanup(func() { conn.Close(context.Background()) })
		return conn
	}
	plain := func(conn *pgx.Conn) error {
		return pgx.BeginTxFunc(t.Context(), conn, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
			_, err := tx.Exec(t.Context(), "INSERT INTO rows DEFAULT VALUES")
			return err
		})
	}
	batched := func(conn *pgx.Conn) error {
		var b pgx.Batch
		b.Queue("BEGIN")
		b.Queue("INSERT INTO rows DEFAULT VALUES")
		b.Queue("COMMIT")
		return conn.SendBatch(t.Context(), &b).Close()
	}
	for _, insert := range []func(*pgx.Conn) error{plain, batched} {
		conn := connect()
		require.NoError(t, insert(conn)) // from here on, a batch sends only statement names
		before := count()

		trap := p.DropReply(proxy.Commit)
		require.Error(t, insert(conn))
		<-trap.Sprung()
		require.Equal(t, before+1, count())

		p.DropRequest(proxy.Commit)
		require.Error(t, insert(connect()))
		require.Equal(t, before+1, count())
	}
}

func TestKafkaActsThoughItsReplyIsLost(t *testing.T) {
	t.Parallel()
	topic, p := testenv.Topic(t, 1), testenv.KafkaProxy(t, testenv.Brokers(t)...)
	cl := testenv.Cluster{Brokers: p.Brokers()}.Client(t, kgo.DisableIdempotentWrite())

	trap := p.DropReply(proxy.Produce)
	require.NoError(t, cl.ProduceSync(t.Context(), &kgo.Record{Topic: topic}).FirstErr())
	require.True(t, trap.HasSprung())
	require.Len(t, testenv.ReadAll(t, topic), 2, "the client's retry is a second copy")

	trap = p.DropReply(proxy.OffsetCommit)
	var offsets kadm.Offsets
	offsets.AddOffset(topic, 0, 1, -1)
	require.NoError(t, kadm.NewClient(cl).CommitAllOffsets(t.Context(), testenv.Name(t), offsets))
	require.True(t, trap.HasSprung(), "the coordinator is reached through the proxy")
}

func TestHeldRequestOutlivesItsSender(t *testing.T) {
	t.Parallel()
	topic, p := testenv.Topic(t, 1), testenv.KafkaProxy(t, testenv.Brokers(t)...)
	cl := testenv.Cluster{Brokers: p.Brokers()}.Client(t)
	trap := p.HoldRequest(proxy.Produce)
	cl.Produce(t.Context(), &kgo.Record{Topic: topic}, nil)
	testenv.Eventually(t, "the request", trap.HasSprung)
	cl.Close()
	require.Empty(t, testenv.ReadAll(t, topic))
	trap.Release()
	testenv.Eventually(t, "the late write", func() bool { return len(testenv.ReadAll(t, topic)) == 1 })
}

func BenchmarkRoundTrip(b *testing.B) {
	for _, delay := range []time.Duration{0, time.Millisecond} {
		b.Run(delay.String(), func(b *testing.B) {
			p, err := proxy.TCP(echo(b, ""))
			require.NoError(b, err)
			defer p.Close()
			p.SetDelay(delay)
			c := dial(b, p.Addr())
			for b.Loop() {
				fmt.Fprint(c, "x")
				requireNext(b, c, "x")
			}
		})
	}
}

func TestARequestIsMidBatchIfAnotherStatementOpenedItsRoundTrip(t *testing.T) {
	t.Parallel()
	p := testenv.PostgresProxy(t, testenv.DatabaseURL(t))
	conn, err := pgx.Connect(t.Context(), p.URL())
	require.NoError(t, err)
	defer conn.Close(context.Background())
	seen := make(chan bool, 4)
	p.HoldRequest(func(r proxy.Request) bool {
		if r.SQL == "SELECT 1" {
			seen <- r.MidBatch
		}
		return false
	})
	for range 2 {
		var b pgx.Batch
		b.Queue("SELECT 1")
		b.Queue("SELECT 1")
		require.NoError(t, conn.SendBatch(t.Context(), &b).Close())
		require.Equal(t, []bool{false, true}, []bool{<-seen, <-seen})
	}
}
