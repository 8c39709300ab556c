package process

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"go.opentelemetry.io/otel/trace"

	"github.com/oncebox/oncebox/dedupe"
	"github.com/oncebox/oncebox/internal/cause"
	"github.com/oncebox/oncebox/internal/ledger"
	"github.com/oncebox/oncebox/internal/pgtx"
)

// abandonAfter is how long a handler has to return once its context has ended.
const abandonAfter = time.Second

// task is a message for a handler.
type task struct {
	message *dedupe.Message
	spare   *dedupe.Message // a copy that no handler has had, or nil
	claim   *ledger.Claim
	again   bool // it was applied before this run
}

// lend returns a copy of the message's own.
func (t task) lend() dedupe.Message {
	if t.spare == nil {
		return Clone(t.message)
	}
	m := *t.message
	m.Key, m.Value, m.Headers = t.spare.Key, t.spare.Value, t.spare.Headers
	return m
}

// run is the handlers' part of one transaction. It has a goroutine of its own,
// so that a handler that never returns costs that goroutine and nothing more.
type run struct {
	p       *Processor
	src     *ledger.Source
	conn    *pgtx.Conn // nil for Form.Outside
	tasks   []task
	attempt int

	at        atomic.Int64 // the task to blame, or unknown
	done      int
	untraced  bool // the tracer has shown that it does nothing
	ambiguity cause.Ambiguity
}

// handle calls the handler on as many of tasks as fit in BatchTime, and returns
// their number. After a failure conn may have been abandoned.
func (p *Processor) handle(work context.Context, src *ledger.Source, conn *pgtx.Conn, tasks []task, attempt int, batched bool) (int, *failure) {
	limit := p.cfg.Policy.Timeout
	if len(tasks) > 1 {
		limit += p.cfg.BatchTime // the last may start that late
	}
	ctx, cancel := context.WithTimeout(context.WithValue(work, attemptKey{}, attempt), limit)
	defer cancel()

	r := &run{p: p, src: src, conn: conn, tasks: tasks, attempt: attempt}
	began := time.Now()
	returned, err := r.await(ctx)
	p.store.Meters().HandlerTime.Record(work, time.Since(began).Seconds(), ledger.Labels(src.Name, "", ""))
	if !returned && conn != nil {
		conn.Abandon()
	}
	index := int(r.at.Load())
	switch {
	case ctx.Err() != nil:
		timeout := fmt.Errorf("the handler ran past Retry.Timeout, %s: %w", p.cfg.Policy.Timeout, context.DeadlineExceeded)
		return 0, handlerFailure(work, timeout, index, false, false)
	case r.ambiguity.Hit():
		if !p.ambiguous.Swap(true) {
			p.log.Warn("oncebox: a Batch handler enqueued without inbox.For, so it now gets one message at a time", "source", src.Name)
		}
		return 0, &failure{blame: fault, err: cause.ErrAmbiguous, ran: true, index: unknown}
	case err != nil:
		return 0, handlerFailure(work, err, index, conn != nil && conn.Lost(), batched)
	}
	return r.done, nil
}

func (r *run) await(ctx context.Context) (returned bool, err error) {
	result := make(chan error, 1)
	go func() {
		err := errors.New("the handler ended its goroutine with runtime.Goexit")
		defer func() { result <- err }()
		err = guard(func() error { return r.call(ctx) })
	}()
	select {
	case err := <-result:
		return true, err
	case <-ctx.Done():
	}
	select {
	case err := <-result:
		return true, err
	case <-time.After(abandonAfter):
		r.p.log.Warn("oncebox: abandoning a handler that ignores its context; its transaction is rolled back", "source", r.src.Name)
		return false, nil
	}
}

// guard turns a panic into an error, also one in the returned error's own Error method.
func guard(f func() error) (err error) {
	defer func() {
		if v := recover(); v != nil {
			err = fmt.Errorf("the handler panicked: %v\n\n%s", v, debug.Stack())
		}
	}()
	if err = f(); err != nil {
		_ = err.Error()
	}
	return err
}

func (r *run) call(ctx context.Context) error {
	if form := &r.p.cfg.Handler.form; form.Pipelined == nil && form.Batch == nil {
		return r.each(ctx)
	}
	spans := make([]trace.Span, 0, len(r.tasks))
	err := guard(func() error {
		if r.p.cfg.Handler.form.Batch != nil {
			return r.batch(ctx, &spans)
		}
		return r.pipelined(ctx, &spans)
	})
	for _, span := range spans {
		endSpan(span, err)
	}
	return err
}

// begin returns the context in which one task is handled.
func (r *run) begin(ctx context.Context, t task) (context.Context, trace.Span) {
	ctx, span := r.startSpan(ctx, t.message)
	return cause.With(t.mark(ctx), &cause.Cause{Digest: t.claim.Digest, Fingerprint: t.claim.Fingerprint.Bytes()}), span
}

func (r *run) each(ctx context.Context) error {
	h, began := &r.p.cfg.Handler, time.Now()
	var call Call
	switch {
	case h.form.Each != nil:
		call.Tx = r.conn.Tx()
	case h.form.SQL != nil:
		call.SQLTx = r.conn.SQLTx()
	}
	for i, t := range r.tasks {
		if i > 0 && time.Since(began) > r.p.cfg.BatchTime {
			break
		}
		r.at.Store(int64(i))
		ctx, span := r.begin(ctx, t)
		call.Messages = []dedupe.Message{t.lend()}
		err := guard(func() error {
			return h.call(ctx, call, 0, func(ctx context.Context) error {
				switch m := call.Messages[0]; {
				case h.form.Each != nil:
					return h.form.Each(ctx, call.Tx, m)
				case h.form.SQL != nil:
					return h.form.SQL(ctx, call.SQLTx, m)
				default:
					return h.form.Outside(ctx, t.claim.Key, t.claim.Fingerprint, m)
				}
			})
		})
		if err == nil && r.conn != nil {
			err = r.conn.Sound()
		}
		if endSpan(span, err); err != nil {
			return err
		}
		r.done++
	}
	return nil
}

func (r *run) pipelined(ctx context.Context, spans *[]trace.Span) error {
	h, began := &r.p.cfg.Handler, time.Now()
	all := &pgx.Batch{}
	for i, t := range r.tasks {
		if i > 0 && time.Since(began) > r.p.cfg.BatchTime {
			break
		}
		r.at.Store(int64(i))
		ctx, span := r.begin(ctx, t)
		*spans = append(*spans, span)
		call := Call{Messages: []dedupe.Message{t.lend()}, Batch: &pgx.Batch{}}
		err := h.call(ctx, call, 0, func(ctx context.Context) error { return h.form.Pipelined(ctx, call.Batch, call.Messages[0]) })
		if err != nil {
			return err
		}
		for _, q := range call.Batch.QueuedQueries {
			r.track(q, i)
		}
		all.QueuedQueries = append(all.QueuedQueries, call.Batch.QueuedQueries...)
		r.done++
	}
	if all.Len() == 0 {
		return nil
	}
	r.at.Store(unknown) // a statement that cannot be prepared or encoded fails before any runs
	if err := r.conn.SendLent(ctx, all); err != nil {
		return err
	}
	return r.conn.Sound()
}

// track notes whose statement is being read.
func (r *run) track(q *pgx.QueuedQuery, index int) {
	read := q.Fn
	q.Fn = func(results pgx.BatchResults) error {
		r.at.Store(int64(index))
		if read != nil {
			return read(results)
		}
		_, err := results.Exec()
		return err
	}
}

func (r *run) batch(ctx context.Context, spans *[]trace.Span) error {
	h := &r.p.cfg.Handler
	r.at.Store(unknown)
	call := Call{Messages: make([]dedupe.Message, len(r.tasks)), Tx: r.conn.Tx()}
	members := &members{tasks: r.tasks, causes: make([]cause.Cause, len(r.tasks))}
	for i, t := range r.tasks {
		_, span := r.startSpan(ctx, t.message)
		*spans = append(*spans, span)
		call.Messages[i] = t.lend()
		members.causes[i].Digest, members.causes[i].Fingerprint = t.claim.Digest, t.claim.Fingerprint.Bytes()
	}
	members.spans = *spans
	ctx = context.WithValue(ctx, membersKey{}, members)
	if len(r.tasks) == 1 {
		ctx = For(ctx, call.Messages[0])
	} else {
		ctx = cause.WithAmbiguity(ctx, &r.ambiguity)
	}
	if err := h.call(ctx, call, 0, func(ctx context.Context) error { return h.form.Batch(ctx, call.Tx, call.Messages) }); err != nil {
		return err
	}
	r.done = len(r.tasks)
	return r.conn.Sound()
}
