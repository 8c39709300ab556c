package consumer_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/oncebox/oncebox/consumer"
	"github.com/oncebox/oncebox/dedupe"
	"github.com/oncebox/oncebox/inbox"
	"github.com/oncebox/oncebox/outbox"
)

// forms returns a handler of each form that writes a message's effect, enqueues
// a copy if out is not nil, and then returns what check does.
func forms(out *outbox.Outbox, check func(context.Context, dedupe.Message) error) map[string]inbox.Handler {
	next := func(m dedupe.Message) outbox.Message {
		return outbox.Message{Topic: "next", Key: m.Key, Value: m.Value}
	}
	each := func(ctx context.Context, tx pgx.Tx, m dedupe.Message) error {
		err := write(ctx, tx, m)
		if err == nil && out != nil {
			err = out.Enqueue(ctx, tx, next(m))
		}
		return errors.Join(err, check(ctx, m))
	}
	return map[string]inbox.Handler{
		"Each": inbox.Each(each),
		"Pipelined": inbox.Pipelined(func(ctx context.Context, b *pgx.Batch, m dedupe.Message) (err error) {
			if b.Queue(insertEffect, []byte(m.ID), m.Key, m.Value); out != nil {
				err = out.EnqueueBatch(ctx, b, next(m))
			}
			return errors.Join(err, check(ctx, m))
		}),
		"Batch": inbox.Batch(func(ctx context.Context, tx pgx.Tx, ms []dedupe.Message) error {
			for _, m := range ms {
				if err := each(inbox.For(ctx, m), tx, m); err != nil {
					return err
				}
			}
			return nil
		}),
		"EachSQL": inbox.EachSQL(func(ctx context.Context, tx *sql.Tx, m dedupe.Message) error {
			_, err := tx.ExecContext(ctx, insertEffect, []byte(m.ID), m.Key, m.Value)
			if err == nil && out != nil {
				err = out.EnqueueSQL(ctx, tx, next(m))
			}
			return errors.Join(err, check(ctx, m))
		}),
	}
}

func pass(context.Context, dedupe.Message) error { return nil }

func eachForm(t *testing.T, test func(t *testing.T, form string)) {
	t.Parallel()
	for form := range forms(nil, pass) {
		t.Run(form, func(t *testing.T) { test(t, form) })
	}
}

func (r *rig) outbox() *outbox.Outbox {
	out, err := outbox.New(r.pool, outbox.Config{})
	require.NoError(r.t, err)
	return out
}

func TestRepeatsHaveOneEffectAndKeysKeepTheirOrder(t *testing.T) {
	eachForm(t, func(t *testing.T, form string) {
		r := newRig(t, 3)
		r.produce(series(0, 600, 20)...)
		r.produce(series(300, 1000, 20)...)
		r.produce(record(idOf(999), "k19"), record(idOf(999), "k19"))
		r.run(r.consumer(forms(r.outbox(), pass)[form]).Unhurried())
		r.awaitIdle()

		r.requireOnceInOrder(1000)
		require.Equal(t, 1000, r.count(`(SELECT DISTINCT message_id FROM oncebox.outbox) o`))
		require.Equal(t, 1000, r.count(`oncebox.outbox`))
		require.Less(t, r.count(`(SELECT DISTINCT xmin::text FROM effects) e`), 500, "messages must share transactions")
		require.Empty(t, r.dead())
	})
}

func TestAFailureIsOfItsMessageAlone(t *testing.T) {
	eachForm(t, func(t *testing.T, form string) {
		r := newRig(t, 2)
		r.produce(series(0, 400, 7)...)
		r.start(forms(nil, func(ctx context.Context, m dedupe.Message) error {
			switch {
			case m.ID == idOf(50), m.ID == idOf(251):
				return fmt.Errorf("attempt %d", inbox.Attempt(ctx))
			case m.ID == idOf(120):
				panic("boom")
			case m.Offset%40 == 1 && inbox.Attempt(ctx) < 3:
				return errors.New("not yet")
			}
			return nil
		})[form])
		r.awaitIdle()

		r.requireOnceInOrder(397)
		dead := map[string]inbox.Dead{}
		for _, d := range r.dead() {
			dead[d.Message.ID] = d
			require.Equal(t, inbox.CauseAttempts, d.Cause)
			require.Len(t, d.Failures, 3)
		}
		require.Len(t, dead, 3)
		for i, f := range dead[idOf(251)].Failures {
			require.Equal(t, fmt.Sprint("attempt ", i+1), f.Error)
		}
		require.Contains(t, dead[idOf(120)].Failures[0].Error, "panicked: boom")
	})
}

func TestAFailureInPostgresIsOfItsMessageAlone(t *testing.T) {
	eachForm(t, func(t *testing.T, form string) {
		r := newRig(t, 1)
		r.exec(`ALTER TABLE effects ADD CONSTRAINT at_once CHECK (id <> 'm000030'), ADD CONSTRAINT at_commit UNIQUE (id) DEFERRABLE INITIALLY DEFERRED;
			INSERT INTO effects (id) VALUES ('m000070')`)
		r.produce(series(0, 100, 3)...)
		r.start(forms(nil, pass)[form])
		r.awaitIdle()

		r.requireOnceInOrder(99)
		reasons := map[string]string{}
		for _, d := range r.dead() {
			reasons[d.Message.ID] = d.Failures[2].Error
		}
		require.Len(t, reasons, 2)
		require.Contains(t, reasons[idOf(30)], "at_once")
		require.Contains(t, reasons[idOf(70)], "failed at COMMIT")
	})
}

func TestOutboxIDsAreTheSameWhenAMessageIsAppliedAgain(t *testing.T) {
	r := newRig(t, 1)
	r.produce(series(0, 60, 4)...)
	out := r.outbox()
	handlers := forms(out, pass)
	handlers["Batch without For"] = inbox.Batch(func(ctx context.Context, tx pgx.Tx, ms []dedupe.Message) error {
		for _, m := range ms {
			_ = out.Enqueue(ctx, tx, outbox.Message{Topic: "next", Key: m.Key, Value: m.Value})
		}
		return nil
	})
	for form, h := range handlers {
		report, err := r.consumer(h).Replay(t.Context(), consumer.Range{Topic: r.topic}, consumer.ReplayConfig{Name: form, Reapply: true})
		require.NoError(t, err)
		require.EqualValues(t, 60, report.Applied, form)
	}
	require.Equal(t, 60*len(handlers), r.count(`oncebox.outbox`))
	require.Equal(t, 60, r.count(`(SELECT DISTINCT message_id, value FROM oncebox.outbox) o`))
	require.Equal(t, 1, r.logs.Count("without inbox.For"))
}

func TestBatchSizeOneGivesEachMessageItsOwnTransaction(t *testing.T) {
	r := newRig(t, 1)
	r.produce(series(0, 50, 2)...)
	r.start(recorder, func(c *consumer.Config) { c.BatchSize = 1 })
	r.awaitIdle()
	require.Equal(t, 50, r.count(`(SELECT DISTINCT xmin::text FROM effects) e`))
}

func TestMiddlewareWrapsEachCallInsideItsTransaction(t *testing.T) {
	r := newRig(t, 1)
	r.produce(record("a", "k"), record("b", "k"))
	mark := func(name string) inbox.Middleware {
		return func(ctx context.Context, call inbox.Call, next func(context.Context) error) error {
			if err := write(ctx, call.Tx, dedupe.Message{ID: name + " " + call.Messages[0].ID}); err != nil {
				return err
			}
			if name == "inner" && call.Messages[0].ID == "b" {
				return inbox.Permanent(errors.New("refused"))
			}
			return next(ctx)
		}
	}
	r.start(recorder.Use(mark("middle"), mark("inner")).Use(mark("outer")))
	r.awaitIdle()
	require.Equal(t, []string{"outer a", "middle a", "inner a", "a"}, r.effects())
	require.Len(t, r.dead(), 1)
}

func TestJSONDecodeErrorsArePermanent(t *testing.T) {
	r := newRig(t, 1)
	values := []string{"\xEF\xBB\xBF {\"amount\": 9007199254740993}\r\n", `{"amount": "ten"}`, `{"amount": 4242.5}`, `{"amount": 1} {}`, `{"amount"`, ``, `null`}
	for i, value := range values {
		rec := record(idOf(i), "k")
		rec.Value = []byte(value)
		r.produce(rec)
	}
	type payment struct{ Amount int64 }
	r.start(inbox.JSON(func(ctx context.Context, tx pgx.Tx, _ dedupe.Message, p *payment) error {
		return write(ctx, tx, dedupe.Message{ID: fmt.Sprint(p.Amount)})
	}))
	r.awaitIdle()

	require.Equal(t, []string{"9007199254740993"}, r.effects())
	require.Len(t, r.dead(), len(values)-1)
	for _, d := range r.dead() {
		require.Equal(t, inbox.CausePermanent, d.Cause)
		require.Len(t, d.Failures, 1)
		require.Contains(t, d.Failures[0].Error, "cannot decode")
		require.NotContains(t, d.Failures[0].Error, "4242")
	}
}
